import { inRounds, lossless, oneByOne } from './support/harness.js'
import { format, median, percent, spread, table } from './support/report.js'

const ROUNDS = 2
const OPTIONS = [
  {},
  { batchSize: 16 },
  { batchSize: 8192 },
  { queueCapacity: 1048576 },
  { flushIntervalMs: 100 }
]
const HEADER = ['Options', 'CPU ms per second', 'Range', 'Mean delay ms', 'Buffers KiB', 'Dropped']

const nameOf = (options) => Object.entries(options).map(([key, value]) => `\`${key}: ${value}\``).join() || 'defaults'

function rowOf (name, runs, bare) {
  const net = (key) => runs.map((run) => run[key] - median(bare.map((base) => base[key])))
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

export default async function tuning () {
  const cases = Object.fromEntries(OPTIONS.map((options) => [nameOf(options), { contender: 'plugin', options }]))
  const run = (rate) => (input) =>
    lossless('paced.js', { ...input, rate, warmUpSeconds: 2.5, seconds: 5 }, { execArgv: ['--expose-gc'] })
  // At the low rate the processes are nearly idle, and can run side by side.
  const runs = { 100: (inputs) => Promise.all(inputs.map(run(100))), 20000: oneByOne(run(20_000)) }
  for (const [rate, runAll] of Object.entries(runs)) {
    const { bare, ...results } = await inRounds(ROUNDS, { bare: { contender: 'bare' }, ...cases }, runAll)
    const rows = Object.entries(results).map(([name, runs]) => rowOf(name, runs, bare))
    table(`${format(Number(rate))} requests a second, ${ROUNDS} rounds`, HEADER, rows)
  }
}
