import { EXTRAS } from '../test/support/extras.js'
import { overload, run } from '../test/support/process.js'
import { interleave } from './support/harness.js'
import { format, percentile, sum, table, target, timingTable } from './support/report.js'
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

const underWrk = ({ seconds = SECONDS, ...input }) =>
  overload(input, (url) => run('wrk', wrkArgs(url, input.connections, seconds)))

/** The most that any destination is short of. */
function lost ({ stats: { measured, reporters }, received, judoscaleRows }) {
  const arrivals = [received, ...Object.values(reporters).map(({ sent }) => sent)]
  if (reporters.judoscale) arrivals.push(judoscaleRows)
  return measured - Math.min(...arrivals)
}

async function losses () {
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

async function holds () {
  const cases = Object.fromEntries([64, 2000].map((connections) =>
    [`${format(connections)} connections`, { connections, seconds: 30, timeHolds: true }]))
  const results = await interleave(1, cases, underWrk)
  const timings = Object.entries(results).map(([name, [{ holdsMs }]]) => [name, holdsMs])
  const controls = Object.entries(results).map(([name, [{ controlsMs }]]) => [`control, ${name}`, controlsMs])
  timingTable('How long the worker holds the thread under wrk, at default options', 'Load', [...timings, ...controls])
  target('p99 under 1 ms', timings.every(([, ms]) => percentile(ms, 0.99) < 1))
}

export default async function underOverload () {
  await losses()
  await holds()
}
