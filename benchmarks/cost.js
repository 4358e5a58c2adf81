import { writeFileSync } from 'node:fs'
import { barChart } from './support/bar-chart.js'
import { interleave, lossless } from './support/harness.js'
import { format, median, spread, table, target } from './support/report.js'

const ROUNDS = 7
const run = (contender, rest) => ({ contender, warmUp: 200_000, samples: 1_000_000, ...rest })

const PLUGIN = 'fastify-queue-time'
const FLOOR = 'floor: one clock read'
const BY_ROUTE = '`byRoute`, 200 routes'

// name: the run, and how many times the plugin's cost it must be
const RIVALS = {
  'hot-shots, unbuffered': [run('hotShots', { samples: 300_000 }), 30],
  'hot-shots, buffered': [run('hotShotsBuffered'), 8],
  'judoscale-node-core, 100k held': [run('judoscale', { held: 100_000 }), 8],
  'judoscale-node-core, 10k held': [run('judoscale', { held: 10_000 })],
  'prom-client, three labels': [run('promClient'), 1],
  'prom-client, no labels': [run('promClientNoLabels'), 1],
  'OpenTelemetry histogram.record()': [run('otelHistogram')],
  [PLUGIN]: [run('plugin')],
  [FLOOR]: [run('clock')]
}

const SIZES = {
  'over 100 thousand samples': run('plugin', { samples: 100_000 }),
  'over 10 million samples': run('plugin', { samples: 10_000_000 })
}

const VARIANTS = {
  [BY_ROUTE]: run('plugin', { routes: 200, options: { byRoute: true } }),
  '`pack: false`': run('plugin', { options: { dogstatsd: { pack: false } } }),
  'with `load`': run('plugin', { options: { load: true } }),
  'with `jobQueues`, polled every 100 ms': run('plugin', { options: { jobQueues: true, gaugeIntervalMs: 100 } }),
  'with `/prometheus`': run('plugin', { extra: 'prometheus' }),
  'with `/window`': run('plugin', { extra: 'window' }),
  'with `/judoscale`': run('plugin', { extra: 'judoscale' }),
  '`/opentelemetry` alone': run('plugin', { options: { dogstatsd: false }, extra: 'opentelemetry' })
}

export default async function cost () {
  const rivals = Object.fromEntries(Object.entries(RIVALS).map(([name, [input]]) => [name, input]))
  const cases = { empty: run('empty'), ...rivals, ...SIZES, ...VARIANTS }
  const results = await interleave(ROUNDS, cases, (input) => lossless('cost.js', input))

  const emptyNs = median(results.empty.map(({ ns }) => ns))
  const netNs = (name) => results[name].map(({ ns }) => ns - emptyNs)
  const ratio = (name) => median(netNs(name)) / median(netNs(PLUGIN))
  const perDatagram = (name) => median(results[name].map(({ received, datagrams }) => received / datagrams))

  function rowOf (name) {
    const sending = perDatagram(name) ? format(perDatagram(name)) : 'sends nothing'
    const onHelpers = format(median(results[name].map(({ helperNs }) => helperNs)))
    return [name, format(median(netNs(name))), spread(netNs(name)), onHelpers, `${format(ratio(name), 2)}x`, sending]
  }
  const header = ['ns per sample', 'Range', 'On V8\'s threads', 'Against the plugin', 'Samples per datagram']
  const title = `CPU per sample, net of an empty hook (${format(emptyNs)} ns), ${ROUNDS} rounds`
  table(title, ['Contender', ...header], Object.keys(RIVALS).map(rowOf))
  table('The plugin at other sizes and options', ['Case', ...header], Object.keys({ ...SIZES, ...VARIANTS }).map(rowOf))

  for (const [name, [, must]] of Object.entries(RIVALS)) {
    if (must) target(`at least ${must}x cheaper than ${name}`, ratio(name) >= must)
  }
  target('at least 140 samples per datagram', perDatagram(PLUGIN) >= 140)
  target('byRoute within 3x of the default', ratio(BY_ROUTE) <= 3)
  const bySize = [PLUGIN, ...Object.keys(SIZES)].map(ratio)
  target('cost flat across sizes, within 25%', Math.max(...bySize) / Math.min(...bySize) <= 1.25)

  const bars = Object.keys(RIVALS).map((label) => ({ label, value: median(netNs(label)), highlight: label === PLUGIN }))
  writeFileSync(new URL('../docs/performance.svg', import.meta.url), barChart('CPU per sample (less is better)', bars))
}
