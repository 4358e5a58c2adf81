// The dashboards and alerts in docs/examples/monitoring.
import { writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import t from 'tap'
import { parse } from 'yaml'
import { startApp } from '../support/app.js'
import { createConsumer } from '../support/consumer.js'
import { readPage } from '../support/docs.js'
import { projectPath, run, startScript } from '../support/process.js'
import { needs, poll, tempFolder } from '../support/programs.js'
import { podTarget, startPrometheus } from '../support/prometheus.js'
import { startProxy } from '../support/proxies.js'
import { get, offer } from '../support/traffic.js'

const FOLDER = 'docs/examples/monitoring'
const read = (file) => parse(readPage(`${FOLDER}/${file}`))
const RULES = read('prometheus-rules.yaml').groups.flatMap(({ rules }) => rules)

t.test('every PromQL query answers for an overloaded app', { ...needs('prometheus'), ...needs('nginx') }, async (t) => {
  const pod = startScript('test/fixtures/pod.js', { handlerMs: 20, gaugeIntervalMs: 500 })
  t.teardown(pod.stop)
  await pod.next()
  const { app, monitorPort } = await pod.ask({ port: 0, monitorPort: 0 })
  const port = await startProxy(t, 'nginx', app)
  const ask = await startPrometheus(t, { static_configs: [podTarget(monitorPort)] })
  await poll(async () => (await ask('fastify_queue_demand')).length > 0)

  const junk = { headers: { 'x-request-start': 'soon', connection: 'close' } }
  for (let i = 0; i < 20; i++) await (await fetch(`http://127.0.0.1:${app.port}`, junk)).text()
  const loading = offer({ seconds: 20, rateAt: () => 80 }, () => get(port, '/', 20_000))
  async function firing () {
    const answers = await Promise.all(RULES.map(({ expr }) => ask(expr)))
    return RULES.filter((_, i) => answers[i].length > 0).map(({ alert }) => alert)
  }
  await poll(async () => (await firing()).length >= 4)
  t.same(await firing(), ['RequestsAreWaiting', 'RequestsAreStarving', 'ShortOfCapacity', 'StampsAreRejected'])

  for (const { expr } of read('grafana-dashboard.json').panels.flatMap(({ targets }) => targets)) {
    const values = await ask(expr.replaceAll('$job', 'web').replaceAll('$__rate_interval', '1m'))
    t.ok(values.every(Number.isFinite) && values.some((value) => value > 0), `${expr} gives ${values}`)
  }
  await loading
  await pod.stop()
  await t.resolves(poll(async () => (await firing()).includes('NoData')))
})

/** Twenty minutes of a healthy app's series, a minute apart, each without the start of its name. */
const HEALTHY = {
  'duration_seconds_bucket{le="0.1"}': '0+1000x20',
  'duration_seconds_bucket{le="1"}': '0+1000x20',
  'duration_seconds_bucket{le="+Inf"}': '0+1000x20',
  'duration_seconds_count{}': '0+1000x20',
  'requests_total{}': '0+1000x20',
  'dropped_total{reason="overflow"}': '0x20',
  'dropped_total{reason="future"}': '0+1x20',
  'longest_wait_seconds{}': '0x20',
  'demand{}': '0.6x20'
}
const allOf = (pattern, values) =>
  Object.fromEntries(Object.keys(HEALTHY).filter((name) => pattern.test(name)).map((name) => [name, values]))

// How the series differ, and the one alert that must fire at the end
const CASES = [
  [{}],
  [allOf(/bucket|count|total/, '0x20')],
  [{ 'demand{}': '0.6x17 3 3 3', 'longest_wait_seconds{}': '0x19 9' }],
  [{ 'duration_seconds_bucket{le="0.1"}': '0+900x20' }, 'RequestsAreWaiting'],
  [{ 'longest_wait_seconds{}': '0x16 9 9 9 9' }, 'RequestsAreStarving'],
  [{ 'demand{}': '1.5x20' }, 'ShortOfCapacity'],
  [{ 'dropped_total{reason="overflow"}': '0x18 5 5' }, 'SamplesAreLost'],
  [{ 'dropped_total{reason="future"}': '0+20x20' }, 'StampsAreRejected'],
  [allOf(/duration/, '0x20'), 'NoStamps'],
  [{ 'demand{}': '0.6x9 stale' }, 'NoData']
]

t.test('each alert fires for its own trouble and no other', needs('promtool'), async (t) => {
  t.same(CASES.flatMap(([, alert]) => alert ?? []), RULES.map(({ alert }) => alert))
  const tests = CASES.map(([changes, firing]) => ({
    interval: '1m',
    input_series: Object.entries({ ...HEALTHY, ...changes })
      .map(([name, values]) => ({ series: `fastify_queue_${name.replace('{', '{job="web",')}`, values })),
    alert_rule_test: RULES.map(({ alert, annotations }) => ({
      eval_time: '20m',
      alertname: alert,
      exp_alerts: alert === firing ? [{ exp_labels: { job: 'web' }, exp_annotations: annotations }] : []
    }))
  }))
  const file = join(tempFolder(t), 'tests.json')
  writeFileSync(file, JSON.stringify({ rule_files: [projectPath(`${FOLDER}/prometheus-rules.yaml`)], tests }))
  t.match((await run('promtool', ['test', 'rules', file])).stdout, 'SUCCESS')
})

t.test('Datadog\'s API client knows every field of the Datadog files', async (t) => {
  const { folder } = await createConsumer(t, ['@datadog/datadog-api-client@1'])
  const models = '@datadog/datadog-api-client/dist/packages/datadog-api-client-v1/models'
  const { ObjectSerializer } = createRequire(`${folder}/`)(`${models}/ObjectSerializer`)
  // The client keeps what it does not understand, and marks it.
  const isUnderstood = (json, type) =>
    !/"(_unparsed|additionalProperties)"/.test(JSON.stringify(ObjectSerializer.deserialize(json, type)))

  const [dashboard, monitors] = [read('datadog-dashboard.json'), read('datadog-monitors.json')]
  t.ok(isUnderstood(dashboard, 'Dashboard'))
  for (const monitor of monitors) t.ok(isUnderstood(monitor, 'Monitor'), monitor.name)
  const misspelt = (json, word) => JSON.parse(JSON.stringify(json).replace(word, `${word}x`))
  t.notOk(isUnderstood(misspelt(dashboard, 'display_type'), 'Dashboard'))
  t.notOk(isUnderstood(misspelt(dashboard, 'timeseries'), 'Dashboard'))
  t.notOk(isUnderstood(misspelt(monitors[0], 'query alert'), 'Monitor'))
})

t.test('the Datadog files name only metrics that the plugin sends', async (t) => {
  const { app, agent, send, flush } = await startApp(t, { load: true, gaugeIntervalMs: 20 })
  await app.listen({ host: '127.0.0.1', port: 0 })
  await send(5, -900).then(flush)
  await agent.samples(1, 'fastify.queue.backlog')
  const text = readPage(`${FOLDER}/datadog-dashboard.json`) + readPage(`${FOLDER}/datadog-monitors.json`)
  t.same(text.match(/fastify\.[\w.]+/g).filter((name) => agent.valuesOf(name).length === 0), [])
})
