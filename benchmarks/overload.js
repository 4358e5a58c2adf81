import { EXTRAS } from '../test/support/extras.js'
import { overload, run } from '../test/support/process.js'
import { interleave } from './support/harness.js'
import { format, sum, table, target } from './support/report.js'
import { wrkArgs } from './support/wrk.js'

const ROUNDS = 2
const SECONDS = 8
const UNPACKED = { dogstatsd: { pack: false } }

// The options as the docs name them, the connections, and the app's input
const ROWS = [
  ['defaults', 900],
  ['defaults', 1100],
  ['defaults', 2000],
  ['`batchSize: 100`', 256, { options: { batchSize: 100 } }],
  ['`batchSize: 10`', 64, { options: { batchSize: 10 } }],
  ['`batchSize: 1`, `queueCapacity: 1024`', 2000, { options: { batchSize: 1, queueCapacity: 1024 } }],
  ['`byRoute`, `pack: false`', 2000, { options: { byRoute: true, ...UNPACKED } }],
  ['`batchSize: 16384`, `pack: false`', 2000, { options: { batchSize: 16384, ...UNPACKED } }],
  ['every built-in reporter', 2000, { extras: Object.keys(EXTRAS) }]
]

const underWrk = (input) => overload(input, (url) => run('wrk', wrkArgs(url, input.connections, SECONDS)))

/** The most that any destination is short of. */
function lost ({ stats: { measured, reporters }, received, judoscaleRows }) {
  const arrivals = [received, ...Object.values(reporters).map(({ sent }) => sent)]
  if (reporters.judoscale) arrivals.push(judoscaleRows)
  return measured - Math.min(...arrivals)
}

export default async function losses () {
  const cases = Object.fromEntries(ROWS.map(([name, connections, input]) =>
    [`${name} | ${format(connections)}`, { connections, ...input }]))
  const results = await interleave(ROUNDS, cases, underWrk)
  const rows = Object.entries(results).map(([name, runs]) => [
    name,
    format(sum(runs.map(({ stats }) => stats.measured))),
    format(Math.max(...runs.map(({ longestTurn }) => longestTurn))),
    format(sum(runs.map(lost)))
  ])
  const header = ['Options', 'Connections', 'Requests', 'Most in one turn', 'Samples lost']
  table(`Loss under wrk, ${ROUNDS} rounds of ${SECONDS} s`, header, rows)
  const runs = Object.values(results).flat()
  target('every run got past its first requests', runs.every(({ longestTurn }) => longestTurn > 0))
  target('no sample is lost', runs.every((result) => lost(result) === 0))
}
