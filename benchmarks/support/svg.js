/** A titled picture on white, so that it reads in a dark theme too. */
export function svg (title, height, elements) {
  const style = 'font-family="sans-serif" font-size="13" fill="#1f2328" role="img"'
  return `<svg xmlns="http://www.w3.org/2000/svg" width="760" height="${height}" ${style}>
  <title>${title}</title>
  <rect width="100%" height="100%" fill="#ffffff"/>
  <text x="16" y="26" font-size="15" font-weight="bold">${title}</text>
${elements.map((element) => `  ${element}`).join('\n')}
</svg>
`
}
