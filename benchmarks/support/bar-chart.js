import { format } from './report.js'

/** Horizontal bars on a linear scale, as SVG. Each bar is `{ label, value, highlight }`. */
export function barChart (title, bars) {
  const [left, width, top, row] = [230, 440, 44, 30]
  const longest = Math.max(...bars.map(({ value }) => value))
  const height = top + bars.length * row + 10
  const rows = bars.map(({ label, value, highlight }, i) => {
    const [y, length] = [top + i * row, Math.max(1, Math.round(value / longest * width))]
    return `  <g font-weight="${highlight ? 'bold' : 'normal'}">
    <text x="${left - 10}" y="${y + 15}" text-anchor="end">${label}</text>
    <rect x="${left}" y="${y}" width="${length}" height="20" fill="${highlight ? '#0b7a55' : '#8c959f'}"/>
    <text x="${left + length + 8}" y="${y + 15}">${format(value)} ns</text>
  </g>`
  })
  return `<svg xmlns="http://www.w3.org/2000/svg" width="760" height="${height}" font-family="sans-serif" font-size="13" fill="#1f2328" role="img">
  <title>${title}</title>
  <rect width="100%" height="100%" fill="#ffffff"/>
  <text x="16" y="26" font-size="15" font-weight="bold">${title}</text>
${rows.join('\n')}
</svg>
`
}
