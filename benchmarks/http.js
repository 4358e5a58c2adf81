import { setTimeout as sleep } from 'node:timers/promises'
import { withTeardown } from '../test/support/programs.js'
import { startLoadedServer } from './support/loaded-server.js'
import { format, median, percent, percentile, progress, spread, table, target } from './support/report.js'

const SHIFTS = 100
const SHIFT_MS = 100

const BARE = 'bare Fastify'
const PLUGIN = 'fastify-queue-time'

const DEFAULT_PATH = {
  [BARE]: { contender: 'bare' },
  'bare Fastify again': { contender: 'bare' },
  'an empty hook': { contender: 'empty' },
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

/** A warm server, frozen until it is given a shift. */
async function startContender (t, input) {
  const { server, wrk, warm, finish } = await startLoadedServer(t, input)
  const signal = (name) => [server.child, wrk].forEach((child) => child.kill(name))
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
      await finish()
      return (after.cpuNs - warm.cpuNs) / (after.requests - warm.requests) / 1000
    }
  }
}

/** The machine's speed drifts by more than the costs measured here, so the servers take turns in short shifts. */
async function runRound (t, cases, round, rounds) {
  const names = Object.keys(cases)
  const contenders = []
  // Each round starts one case later, so that no case gains from its place in the order.
  for (const i of names.keys()) {
    const name = names[(i + round) % names.length]
    progress(round * names.length + i, rounds * names.length, name)
    contenders.push({ name, ...await startContender(t, cases[name]) })
  }
  for (let shift = 0; shift < SHIFTS; shift++) {
    if (shift % 25 === 0) progress(shift, SHIFTS, `shifts of round ${round + 1}`)
    for (const contender of contenders) await contender.shift()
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
  const overBare = await compare(DEFAULT_PATH, 10)
  target('at most 3% over bare Fastify', overBare(PLUGIN) <= 0.03)
  await compare(OTHERS, 3)
}
