import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { run, startScript } from '../test/support/process.js'
import { withTeardown } from '../test/support/programs.js'
import { LARGE_BUFFER } from './support/harness.js'
import { format, median, percent, percentile, progress, spread, table, target } from './support/report.js'
import { wrkArgs } from './support/wrk.js'

const WARM_UP_REQUESTS = 200_000
const SHIFTS = 30
const SHIFT_MS = 100

const BARE = 'bare Fastify'
const PLUGIN = 'fastify-queue-time'

const DEFAULT_PATH = {
  [BARE]: { contender: 'bare' },
  'bare Fastify again': { contender: 'bare' },
  'an empty hook': { contender: 'empty' },
  'a hook that only reads the clock': { contender: 'clock' },
  'with `dogstatsd: false`': { contender: 'plugin', options: { dogstatsd: false } },
  [PLUGIN]: { contender: 'plugin' }
}

const OTHERS = {
  [BARE]: { contender: 'bare' },
  'with `load`': { contender: 'plugin', options: { load: true } },
  '`/opentelemetry` alone': { contender: 'plugin', options: { dogstatsd: false }, extra: 'opentelemetry' },
  'OpenTelemetry `histogram.record()`': { contender: 'otelHistogram' },
  'hot-shots, buffered': { contender: 'hotShotsBuffered' },
  'hot-shots, unbuffered': { contender: 'hotShots' },
  'fastify-metrics': { contender: 'fastifyMetrics' }
}

/** A warm server with its own wrk and receiver, frozen until it is given a shift. */
async function startContender (t, input) {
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
  const signal = (name) => [server.child, wrk].forEach((child) => child.kill(name))

  let before
  do before = await sleep(200).then(() => server.ask('usage'))
  while (before.requests < WARM_UP_REQUESTS)
  signal('SIGSTOP')

  return {
    async shift () {
      signal('SIGCONT')
      await sleep(SHIFT_MS)
      signal('SIGSTOP')
    },
    /** Gives the CPU per request since the warm-up, in µs. */
    async finish () {
      signal('SIGCONT')
      const after = await server.ask('usage')
      await stopWrk()
      const { expected } = await server.ask('finish')
      const { received } = await receiver.ask('totals')
      if (received !== expected) throw new Error(`${input.contender}: ${received} of ${expected} samples arrived`)
      return (after.cpuNs - before.cpuNs) / (after.requests - before.requests) / 1000
    }
  }
}

/** The machine's speed drifts by more than the costs measured here, so the servers take turns in short shifts. */
async function runRound (t, cases, round, rounds) {
  const contenders = []
  for (const [name, input] of Object.entries(cases)) {
    const total = Object.keys(cases).length
    progress(round * total + contenders.length, rounds * total, name)
    contenders.push({ name, ...await startContender(t, input) })
  }
  for (let shift = 0; shift < SHIFTS; shift++) {
    for (const contender of shift % 2 ? contenders.toReversed() : contenders) await contender.shift()
  }
  const costs = {}
  for (const { name, finish } of contenders) costs[name] = await finish()
  return costs
}

/** Prints the table, and gives each case's median share over bare Fastify. */
async function compare (cases, rounds) {
  const results = []
  for (let round = 0; round < rounds; round++) {
    results.push(await withTeardown((t) => runRound(t, cases, round, rounds)))
  }

  const overBare = (name) => results.map((costs) => costs[name] / costs[BARE] - 1)
  const rows = Object.keys(cases).map((name) => {
    const over = overBare(name)
    const middleHalf = spread([0.25, 0.75].map((share) => percentile(over, share) * 100), 1)
    return [name, format(median(results.map((costs) => costs[name])), 1), percent(median(over)), `${middleHalf}%`]
  })
  const header = ['Server', 'CPU µs per request', 'Over bare', 'Middle half of rounds']
  table(`Server CPU per real HTTP request, ${rounds} rounds`, header, rows)
  return (name) => median(overBare(name))
}

export default async function http () {
  const overBare = await compare(DEFAULT_PATH, 9)
  target('at most 3% over bare Fastify', overBare(PLUGIN) <= 0.03)
  await compare(OTHERS, 3)
}
