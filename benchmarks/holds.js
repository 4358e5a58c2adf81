import { overload, run } from '../test/support/process.js'
import { interleave } from './support/harness.js'
import { percentile, target, timingTable } from './support/report.js'
import { wrkArgs } from './support/wrk.js'

const ROUNDS = 2
const SECONDS = 30
const CASES = { '64 connections': 64, '2,000 connections': 2000 }

const underWrk = (connections) =>
  overload({ connections, timeHolds: true }, (url) => run('wrk', wrkArgs(url, connections, SECONDS)))

export default async function timeHolds () {
  const results = Object.entries(await interleave(ROUNDS, CASES, underWrk))
  const timingsOf = (kind) => results.map(([name, runs]) => [`${kind}, ${name}`, runs.flatMap((times) => times[kind])])
  const [holds, gaps, controls] = ['holds', 'gaps', 'controls'].map(timingsOf)
  const title = 'How long the worker holds the thread under wrk, at default options'
  timingTable(title, 'Timed', [...holds, ...gaps, ...controls])
  const isComplete = ([, ms], i) => ms.length >= 0.95 * gaps[i][1].length
  target('at least 95% of the worker\'s runs are timed as holds', holds.every(isComplete))
  target('p99 under 1 ms', holds.every(([, ms]) => percentile(ms, 0.99) < 1))
}
