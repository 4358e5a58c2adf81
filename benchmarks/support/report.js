export function percentile (values, share) {
  const rank = Math.max(1, Math.ceil(share * values.length))
  return values.toSorted((a, b) => a - b)[rank - 1]
}

export const median = (values) => percentile(values, 0.5)

export const sum = (values) => values.reduce((total, value) => total + value, 0)

export const mean = (values) => sum(values) / values.length

export const format = (value, digits = 0) =>
  value.toLocaleString('en-US', { minimumFractionDigits: digits, maximumFractionDigits: digits })

export const percent = (share, digits = 1) => `${format(share * 100, digits)}%`

export const spread = (values, digits) =>
  `${format(Math.min(...values), digits)} to ${format(Math.max(...values), digits)}`

/** On stderr, so that stdout holds only results. */
export function progress (done, total, next) {
  console.error(`[${done + 1}/${total}] ${next}`)
}

/** Prints Markdown, ready for the docs. */
export function table (title, header, rows) {
  const lines = [header, header.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`)
  console.log(`\n## ${title}\n\n${lines.join('\n')}\n`)
}

export function check (description, holds) {
  console.log(`${holds ? 'ok' : 'FAILED'}: ${description}`)
  if (!holds) process.exitCode = 1
}
