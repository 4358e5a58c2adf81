import { overload, run } from '../test/support/process.js'
import { interleave } from './support/harness.js'
import { percentile, target, timingTable } from './support/report.js'
import { wrkArgs } from './support/wrk.js'

const ROUNDS = 2
const SECONDS = 30
const CASES = { '64 connections': 64, '2,000 connections': 2000 }

const underWrk = (connections) =>
  overload({ connections, timeHolds: true }, (url) => run('wrk', wrkArgs(url, connections, SECONDS)))

export default async function holds () {
  const results = Object.entries(await interleave(ROUNDS, CASES, underWrk))
  const timings = results.map(([name, runs]) => [name, runs.flatMap(({ holdsMs }) => holdsMs)])
  const controls = results.map(([name, runs]) => [`control, ${name}`, runs.flatMap(({ controlsMs }) => controlsMs)])
  timingTable('How long the worker holds the thread under wrk, at default options', 'Load', [...timings, ...controls])
  target('p99 under 1 ms', timings.every(([, ms]) => percentile(ms, 0.99) < 1))
}
