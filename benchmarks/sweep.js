import { interleave, lossless } from './support/harness.js'
import { format, median, spread, table } from './support/report.js'

const OPTIONS = [
  {},
  { batchSize: 16 }, { batchSize: 128 }, { batchSize: 8192 },
  { queueCapacity: 256 }, { queueCapacity: 1048576 },
  { flushIntervalMs: 100 }, { flushIntervalMs: 2500 },
  { load: true }
]

const nameOf = (options) => Object.entries(options).map(([key, value]) => `\`${key}: ${value}\``).join() || 'defaults'

export default async function sweep () {
  for (const rate of [100, 50_000]) {
    const cases = Object.fromEntries(OPTIONS.map((options) => [nameOf(options), { contender: 'plugin', options }]))
    const { empty, ...results } = await interleave(3, { empty: { contender: 'empty' }, ...cases }, (input) =>
      lossless('paced.js', { ...input, rate, warmUpSeconds: 2.5, seconds: 5 }, { execArgv: ['--expose-gc'] }))

    const net = (runs, key) => runs.map((run) => run[key] - median(empty.map((base) => base[key])))
    table(`${format(rate)} requests a second, 3 rounds`, ['Options', 'CPU ms per second', 'Range', 'Mean delay ms', 'Buffers KiB', 'Dropped'], Object.entries(results).map(([name, runs]) => {
      const dropped = median(runs.map((run) => run.dropped / run.measured))
      return [
        name,
        format(median(net(runs, 'cpuMsPerSecond')), 1),
        spread(net(runs, 'cpuMsPerSecond'), 1),
        // The sums compare only when every sample arrived.
        dropped > 0 ? 'n/a' : format(median(runs.map((run) => (run.arrivalMsSum - run.offeredMsSum) / run.measured))),
        format(median(net(runs, 'bufferBytes')) / 1024),
        `${format(dropped * 100)}%`
      ]
    }))
  }
}
