import { run, withReceiver } from '../test/support/process.js'
import { interleave } from './support/harness.js'
import { percentile, target, timingTable } from './support/report.js'
import { wrkArgs } from './support/wrk.js'

const ROUNDS = 2
const SECONDS = 30

// On a shared core a datagram can wake the receiver in the server's place, and its time then counts as the worker's.
const CASES = {
  '64 connections, own core': { connections: 64, hasOwnCore: true },
  '2,000 connections, own core': { connections: 2000, hasOwnCore: true },
  '64 connections, shared cores': { connections: 64 },
  '2,000 connections, shared cores': { connections: 2000 }
}

function underWrk ({ connections, hasOwnCore }) {
  async function drive (server, receiver) {
    const args = wrkArgs(await server.next(), connections, SECONDS)
    if (hasOwnCore) {
      await run('taskset', ['-apc', '1', receiver.child.pid])
      // Only the main thread. V8's helper threads would otherwise take turns with it.
      await run('taskset', ['-apc', '1', server.child.pid])
      await run('taskset', ['-pc', '0', server.child.pid])
    }
    await (hasOwnCore ? run('taskset', ['-c', '1', 'wrk', ...args]) : run('wrk', args))
    return server.ask('close')
  }
  return withReceiver('test/fixtures/overloaded.js', { connections, timeHolds: true }, { drive })
}

export default async function holds () {
  const results = Object.entries(await interleave(ROUNDS, CASES, underWrk))
  const timings = results.map(([name, runs]) => [name, runs.flatMap(({ holdsMs }) => holdsMs)])
  const controls = results.map(([name, runs]) => [`control, ${name}`, runs.flatMap(({ controlsMs }) => controlsMs)])
  timingTable('How long the worker holds the thread under wrk, at default options', 'Load', [...timings, ...controls])
  for (const [name, ms] of timings) target(`p99 under 1 ms with ${name}`, percentile(ms, 0.99) < 1)
}
