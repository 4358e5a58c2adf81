import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { RECIPES } from '../support/manifests.js'
import { projectPath, run, startScript } from '../support/process.js'
import { freePort, needs, poll, startServer, tempFolder } from '../support/programs.js'
import { podTarget, startPrometheus } from '../support/prometheus.js'
import { get, offer } from '../support/traffic.js'

const recipes = RECIPES.filter(({ signals }) => signals[1].source === 'prometheus')
const queriesOf = (figure) => recipes.flatMap(({ signals: [, signal] }) => signal.figure === figure ? signal.query : [])
const [demands, waits] = ['demand', 'longestWait'].map(queriesOf)

t.setTimeout(300_000)

t.test('the recipes\' queries follow a real app, with no header', needs('prometheus'), async (t) => {
  t.same([demands.length, waits.length], [2, 1])
  const pod = startScript('test/fixtures/pod.js', { handlerMs: 20, gaugeIntervalMs: 500 })
  t.teardown(pod.stop)
  await pod.next()
  const { app, monitorPort } = await pod.ask({ port: 0, monitorPort: 0 })
  const ask = await startPrometheus(t, { static_configs: [podTarget(monitorPort)] })
  const all = (queries, holds) => poll(async () => (await ask(...queries)).filter(holds).length === queries.length)

  await t.resolves(all(waits, (seconds) => seconds < 0.05), 'idle')
  await t.resolves(all(demands, (times) => times < 0.3))

  const offered = offer({ seconds: 8, rateAt: () => 100 }, () => get(app.port))
  await t.resolves(all(demands, (times) => times > 1.5), 'at twice its capacity')
  await t.resolves(all(waits, (seconds) => seconds > 3))
  await Promise.all(await offered)
  await t.resolves(all(waits, (seconds) => seconds < 0.05), 'idle again')

  await pod.stop()
  await poll(async () => (await ask('up'))[0] === 0)
  t.same(await ask(...waits, ...demands), [], 'a dead app gives no data, and does not look idle')
})

t.test('Prometheus sums the workers of the cluster example', needs('prometheus'), async (t) => {
  const [PORT, METRICS_PORT] = [await freePort(), await freePort()]
  const example = projectPath('docs/examples/prometheus-cluster.js')
  await startServer(t, process.execPath, [example], tempFolder(t), PORT, { PORT, METRICS_PORT })
  const ask = await startPrometheus(t, { static_configs: [podTarget(METRICS_PORT)] })

  // Each request has a connection of its own, so that the workers share them.
  const workers = new Set()
  let total = 0
  await poll(async () => {
    const headers = { 'x-request-start': Date.now() - 300, connection: 'close' }
    workers.add((await (await fetch(`http://127.0.0.1:${PORT}`, { headers })).json()).worker)
    return ++total >= 20 && workers.size === 2
  })

  const counts = ['fastify_queue_duration_seconds_count', 'fastify_queue_requests_total']
  await poll(async () => (await ask(...counts)).filter((count) => count >= total).length === 2)
  t.same(await ask(...counts), [total, total])
  const [p95] = await ask('histogram_quantile(0.95, fastify_queue_duration_seconds_bucket)')
  t.ok(p95 > 0.25 && p95 <= 0.5, `p95 of ${p95} s`)
  t.same(await ask('fastify_queue_backlog', 'fastify_queue_longest_wait_seconds'), [], 'workers cannot see the queue')
})

const GAUGES = ['fastify_queue_demand', 'fastify_queue_longest_wait_seconds']
const DOWN = 'down'

/** Five minutes of one pod's series. One that is down has been so since its third scrape. */
function seriesOf (figures, i, scrapes) {
  const labels = `{namespace="shop",service="web",pod="web-${i}"}`
  if (figures === DOWN) {
    const stale = GAUGES.map((name) => ({ series: name + labels, values: '0 0 stale' }))
    return [{ series: `up${labels}`, values: `1 1 0+0x${scrapes}` }, ...stale]
  }
  const values = [1, ...figures]
  return ['up', ...GAUGES].map((name, at) => ({ series: name + labels, values: `${values[at]}+0x${scrapes}` }))
}

// Each pod's demand and wait, and the two figures that KEDA should then get
const FLEETS = {
  idle: [[[0.25, 0], [0.25, 0]], [0.5, 0]],
  overloaded: [[[2, 4], [3, 8]], [5, 6]],
  'overloaded, one pod down': [[[3, 8], DOWN], [3, 8]],
  'idle, one pod in a crash loop': [[[0.25, 0], DOWN], [0.25, 0]],
  'all down': [[DOWN, DOWN], [undefined, undefined]],
  'never scraped': [[], [undefined, undefined]]
}

function expectedSamples ({ perPod, figure }, pods, forKeda) {
  const at = figure === 'demand' ? 0 : 1
  const ofPod = (figures, i) => figures === DOWN ? {} : { labels: `{pod="web-${i}"}`, value: figures[at] }
  const samples = perPod ? pods.map(ofPod) : [{ labels: '{}', value: forKeda[at] }]
  return samples.filter(({ value }) => value !== undefined)
}

for (const seconds of [15, 60]) {
  t.test(`at a ${seconds} s scrape, no query reads overload or no data as health`, needs('promtool'), async (t) => {
    const tests = Object.entries(FLEETS).map(([name, [pods, forKeda]]) => ({
      name,
      interval: `${seconds}s`,
      input_series: pods.flatMap((figures, i) => seriesOf(figures, i, 300 / seconds)),
      // At a scrape, and just before the next.
      promql_expr_test: ['4m', '4m59s'].flatMap((time) => recipes.map(({ signals: [, signal] }) =>
        ({ expr: signal.query, eval_time: time, exp_samples: expectedSamples(signal, pods, forKeda) })))
    }))
    const file = join(tempFolder(t), 'tests.json')
    writeFileSync(file, JSON.stringify({ tests }))
    t.match((await run('promtool', ['test', 'rules', file])).stdout, 'SUCCESS')
  })
}
