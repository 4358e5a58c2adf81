export const percentile = (values, share) => values.toSorted((a, b) => a - b)[Math.max(0, Math.ceil(share * values.length) - 1)]

export const median = (values) => percentile(values, 0.5)

export const format = (value, digits = 0) => value.toLocaleString('en-US', { minimumFractionDigits: digits, maximumFractionDigits: digits })

export const spread = (values, digits) => `${format(Math.min(...values), digits)} to ${format(Math.max(...values), digits)}`

/** Prints Markdown, ready for the docs. */
export function table (title, header, rows) {
  console.log([`\n## ${title}\n`, ...[header, header.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`), ''].join('\n'))
}

export function target (description, met) {
  console.log(`${met ? 'met' : 'MISSED'}: ${description}`)
  if (!met) process.exitCode = 1
}
