import { interleave, lossless } from './support/harness.js'
import { percentile, target, timingTable } from './support/report.js'

const drain = (pack, queued, drains) => ({ contender: 'plugin', options: { dogstatsd: { pack } }, queued, drains })

const CASES = {
  'one batch, packed': drain(true, 1024, 500),
  'one batch, unpacked': drain(false, 1024, 500),
  'full queue, packed': drain(true, 16384, 100),
  'full queue, unpacked': drain(false, 16384, 100)
}

export default async function turns () {
  const results = await interleave(3, CASES, (input) => lossless('turns.js', input))
  const timings = Object.entries(results).map(([name, runs]) => [name, runs.flatMap(({ turnsMs }) => turnsMs)])
  timingTable('Length of a worker turn', 'Draining', timings)
  target('p99 under 1 ms in every case', timings.every(([, ms]) => percentile(ms, 0.99) < 1))
}
