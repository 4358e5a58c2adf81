import { writeFileSync } from 'node:fs'
import { barChart } from './support/bar-chart.js'
import { interleave, lossless } from './support/harness.js'
import { format, median, spread, table, target } from './support/report.js'

const ROUNDS = 7
// The worker's code runs once a batch, so it takes millions of samples to be fully compiled.
const cheap = (contender, rest) => ({ contender, warmUp: 3_000_000, samples: 4_000_000, ...rest })
const costly = (contender, rest) => ({ contender, warmUp: 200_000, samples: 300_000, ...rest })

const PLUGIN = 'fastify-queue-time'
const FLOOR = 'floor: one clock read'
const BY_ROUTE = '`byRoute`, 200 routes'

// name: the run, and how many times the plugin's cost it must be
const RIVALS = {
  'hot-shots, unbuffered': [costly('hotShots'), 30],
  'hot-shots, buffered': [costly('hotShotsBuffered'), 8],
  'judoscale-node-core, 100k held': [costly('judoscale', { held: 100_000 }), 8],
  'judoscale-node-core, 10k held': [costly('judoscale', { held: 10_000 })],
  'prom-client, three labels': [cheap('promClient'), 1],
  'prom-client, no labels': [cheap('promClientNoLabels')],
  [PLUGIN]: [cheap('plugin')],
  [FLOOR]: [cheap('clock')]
}

const SIZES = {
  '100 thousand samples': cheap('plugin', { samples: 100_000 }),
  '1 million samples': cheap('plugin', { samples: 1_000_000 }),
  '10 million samples': cheap('plugin', { samples: 10_000_000 })
}

const VARIANTS = {
  [BY_ROUTE]: cheap('plugin', { routes: 200, options: { byRoute: true } }),
  '`pack: false`': cheap('plugin', { samples: 1_000_000, options: { dogstatsd: { pack: false } } }),
  'with `load`': cheap('plugin', { options: { load: true } }),
  'with `jobQueues`, polled every 100 ms': cheap('plugin', { options: { jobQueues: true, gaugeIntervalMs: 100 } }),
  'with `/prometheus`': cheap('plugin', { extra: 'prometheus' }),
  'with `/window`': cheap('plugin', { extra: 'window' }),
  'with `/judoscale`, posting every 10 ms': cheap('plugin', { extra: 'judoscale' })
}

export default async function cost () {
  const rivals = Object.fromEntries(Object.entries(RIVALS).map(([name, [input]]) => [name, input]))
  const results = await interleave(ROUNDS, { empty: cheap('empty'), ...rivals, ...SIZES, ...VARIANTS }, (input) => lossless('cost.js', input))

  const emptyNs = median(results.empty.map(({ ns }) => ns))
  const netNs = (name) => results[name].map(({ ns }) => ns - emptyNs)
  const ratio = (name) => median(netNs(name)) / median(netNs(PLUGIN))
  const perDatagram = (name) => median(results[name].map(({ received, datagrams }) => received / datagrams))
  const rows = (cases) => Object.keys(cases).map((name) =>
    [name, format(median(netNs(name))), spread(netNs(name)), `${format(ratio(name), 2)}x`, perDatagram(name) ? format(perDatagram(name)) : 'sends nothing'])
  const header = ['ns per sample', 'Range', 'Against the plugin', 'Samples per datagram']

  table(`CPU per sample, net of an empty hook (${format(emptyNs)} ns), ${ROUNDS} rounds`, ['Contender', ...header], rows(RIVALS))
  table('The plugin at other sizes and options', ['Case', ...header], rows({ ...SIZES, ...VARIANTS }))

  for (const [name, [, must]] of Object.entries(RIVALS)) if (must) target(`at least ${must}x cheaper than ${name}`, ratio(name) >= must)
  target('at least 140 samples per datagram', perDatagram(PLUGIN) >= 140)
  target('byRoute within 3x of the default', ratio(BY_ROUTE) <= 3)
  const bySize = Object.keys(SIZES).map(ratio)
  target('cost flat across sizes, within 25%', Math.max(...bySize) / Math.min(...bySize) <= 1.25)
  console.log(`the plugin costs ${format(1 / ratio(FLOOR), 1)} clock reads`)

  const bars = Object.keys(RIVALS).map((label) => ({ label, value: median(netNs(label)), highlight: label === PLUGIN }))
  writeFileSync(new URL('../docs/performance.svg', import.meta.url), barChart('CPU per sample (less is better)', bars))
}
