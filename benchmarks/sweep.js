import { interleave, lossless } from './support/harness.js'
import { format, median, percent, spread, table } from './support/report.js'

const ROUNDS = 3
const OPTIONS = [
  {},
  { batchSize: 16 }, { batchSize: 8192 },
  { queueCapacity: 1024 }, { queueCapacity: 1048576 },
  { flushIntervalMs: 100 }
]
const HEADER = ['Options', 'CPU ms per second', 'Range', 'Mean delay ms', 'Buffers KiB', 'Dropped']

const nameOf = (options) => Object.entries(options).map(([key, value]) => `\`${key}: ${value}\``).join() || 'defaults'

function rowOf (name, runs, empty) {
  const net = (key) => runs.map((run) => run[key] - median(empty.map((base) => base[key])))
  const dropped = median(runs.map((run) => run.dropped / run.measured))
  const delayMs = median(runs.map((run) => (run.arrivalMsSum - run.offeredMsSum) / run.measured))
  return [
    name,
    format(median(net('cpuMsPerSecond')), 1),
    spread(net('cpuMsPerSecond'), 1),
    // The sums compare only when every sample arrived.
    dropped > 0 ? 'n/a' : format(delayMs),
    format(median(net('bufferBytes')) / 1024),
    percent(dropped, 0)
  ]
}

export default async function sweep () {
  const cases = Object.fromEntries(OPTIONS.map((options) => [nameOf(options), { contender: 'plugin', options }]))
  for (const rate of [100, 50_000]) {
    const pace = { rate, warmUpSeconds: 2.5, seconds: 5 }
    const run = (input) => lossless('paced.js', { ...input, ...pace }, { execArgv: ['--expose-gc'] })
    const { empty, ...results } = await interleave(ROUNDS, { empty: { contender: 'empty' }, ...cases }, run)
    const rows = Object.entries(results).map(([name, runs]) => rowOf(name, runs, empty))
    table(`${format(rate)} requests a second, ${ROUNDS} rounds`, HEADER, rows)
  }
}
