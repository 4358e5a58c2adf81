import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { run, startScript } from '../../test/support/process.js'
import { LARGE_BUFFER } from './harness.js'
import { wrkArgs } from './wrk.js'

const WARM_UP_REQUESTS = 200_000

/** A contender's server under its own wrk. `warm` is its usage after the warm-up, and `finish` throws for any loss. */
export async function startLoadedServer (t, input) {
  const receiver = startScript('test/fixtures/receiver.js', LARGE_BUFFER)
  t.teardown(receiver.stop)
  const server = startScript('benchmarks/processes/server.js', { ...input, port: await receiver.next() })
  t.teardown(server.stop)
  const url = await server.next()
  // The server has one core to itself, helper threads included. Its load and its receiver share the other.
  await run('taskset', ['-apc', '0', server.child.pid])
  await run('taskset', ['-apc', '1', receiver.child.pid])
  const wrk = spawn('taskset', ['-c', '1', 'wrk', ...wrkArgs(url, 32, 900)], { stdio: 'ignore' })
  const wrkExited = once(wrk, 'exit')
  const stopWrk = () => wrk.kill('SIGKILL') && wrkExited
  t.teardown(stopWrk)

  let warm
  do warm = await sleep(200).then(() => server.ask('usage'))
  while (warm.requests < WARM_UP_REQUESTS)

  async function finish () {
    await stopWrk()
    const { expected } = await server.ask('finish')
    const { received } = await receiver.ask('totals')
    if (received !== expected) throw new Error(`${input.contender}: ${received} of ${expected} samples arrived`)
  }

  return { server, wrk, warm, finish }
}
