import { format } from './report.js'
import { svg } from './svg.js'

const [LEFT, WIDTH, TOP, ROW] = [270, 400, 44, 30]

/** Horizontal bars on a linear scale. Each bar is `{ label, value, highlight }`. */
export function barChart (title, bars) {
  const longest = Math.max(...bars.map(({ value }) => value))
  const elements = bars.flatMap(({ label, value, highlight }, i) => {
    const y = TOP + i * ROW
    const length = Math.max(1, Math.round(value / longest * WIDTH))
    const text = `y="${y + 15}" font-weight="${highlight ? 'bold' : 'normal'}"`
    return [
      `<text x="${LEFT - 10}" ${text} text-anchor="end">${label}</text>`,
      `<rect x="${LEFT}" y="${y}" width="${length}" height="20" fill="${highlight ? '#0b7a55' : '#8c959f'}"/>`,
      `<text x="${LEFT + length + 8}" ${text}>${format(value)} ns</text>`
    ]
  })
  return svg(title, TOP + bars.length * ROW + 10, elements)
}
