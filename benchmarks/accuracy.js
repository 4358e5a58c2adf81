import { block } from '../test/support/app.js'
import { needs } from '../test/support/programs.js'
import { PROXIES, behindProxy } from '../test/support/proxies.js'
import { format, median, percentile, table, target } from './support/report.js'

const REQUESTS = 200

async function errorsBehind (program) {
  const { skip } = needs(program)
  if (skip) throw new Error(skip)
  const teardowns = []
  try {
    const { request } = await behindProxy({ teardown: (step) => teardowns.unshift(step) }, program)
    const errors = []
    for (let i = 0; i < REQUESTS; i++) {
      const { queueTimeMs, knownMs } = await request({ meanwhile: () => block(5 + i * 37 % 96) })
      errors.push((queueTimeMs ?? Infinity) - knownMs)
    }
    return errors
  } finally {
    for (const step of teardowns) await step()
  }
}

export default async function accuracy () {
  const rows = []
  for (const program of Object.keys(PROXIES)) {
    const errors = await errorsBehind(program)
    const sizes = errors.map(Math.abs)
    target(`${program}: median error under 2 ms`, median(sizes) < 2)
    rows.push([program, ...[median(sizes), percentile(sizes, 0.99), median(errors)].map((ms) => format(ms, 2))])
  }
  table(`Error against a known wait of 5 to 100 ms, ${REQUESTS} requests`, ['Proxy', 'Median error ms', 'p99 error ms', 'Median bias ms'], rows)
}
