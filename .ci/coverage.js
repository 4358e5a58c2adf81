// Fails if the coverage that tap has just reported is under the floor. Raise the floor when the coverage rises.
import { readFileSync } from 'node:fs'

const FLOOR = { lines: 98.8, functions: 98.5, branches: 97 }

const { total } = JSON.parse(readFileSync('.tap/report/coverage-summary.json', 'utf8'))
for (const [kind, floor] of Object.entries(FLOOR)) {
  const { pct } = total[kind]
  console.log(`${kind}: ${pct}% covered, and the floor is ${floor}%`)
  if (!(pct >= floor)) process.exitCode = 1
}
