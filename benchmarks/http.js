import { run } from '../test/support/process.js'
import { interleave, lossless } from './support/harness.js'
import { format, median, percentile, spread, table } from './support/report.js'

const ROUNDS = 15

const CASES = {
  'bare Fastify': { contender: 'bare' },
  'bare Fastify again': { contender: 'bare' },
  'an empty hook': { contender: 'empty' },
  'fastify-queue-time': { contender: 'plugin' },
  'fastify-queue-time with `load`': { contender: 'plugin', options: { load: true } },
  'hot-shots, buffered': { contender: 'hotShotsBuffered' },
  'hot-shots, unbuffered': { contender: 'hotShots' },
  'fastify-metrics': { contender: 'fastifyMetrics' }
}

async function drive (server) {
  const url = await server.next()
  async function load (seconds) {
    await run('wrk', ['-t1', '-c32', `-d${seconds}s`, '-H', `X-Request-Start: t=${(Date.now() / 1000).toFixed(3)}`, url])
    return server.ask('totals')
  }
  const before = await load(2)
  const after = await load(3)
  return { us: (after.cpuNs - before.cpuNs) / (after.requests - before.requests) / 1000, expected: after.expected }
}

export default async function http () {
  const results = await interleave(ROUNDS, CASES, (input) => lossless('server.js', input, { drive }))
  table(`Server CPU per real HTTP request, ${ROUNDS} rounds`, ['Server', 'µs', 'Range', 'Over bare', 'Middle half of rounds'], Object.entries(results).map(([name, runs]) => {
    const us = runs.map((result) => result.us)
    const over = us.map((value, round) => (value / results['bare Fastify'][round].us - 1) * 100)
    return [name, format(median(us), 1), spread(us, 1), `${format(median(over), 1)}%`, `${spread([percentile(over, 0.25), percentile(over, 0.75)], 1)}%`]
  }))
}
