import { writeFileSync } from 'node:fs'
import http from 'node:http'
import { join } from 'node:path'
import { json } from 'node:stream/consumers'
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { RECIPES } from '../support/manifests.js'
import { projectPath } from '../support/process.js'
import { freePort, needs, poll, startServer, tempFolder } from '../support/programs.js'

const recipes = RECIPES.filter(({ signals }) => signals[0].language === 'prometheus')
const baselines = recipes.map(({ signals }) => signals[0].query)
const queueTimes = recipes.map(({ signals }) => signals[1].query)

t.setTimeout(300_000)

t.test('Prometheus scrapes a two-worker cluster, and the recipes\' queries follow the load', { timeout: 280_000, ...needs('prometheus') }, async (t) => {
  t.equal(recipes.length, 2)
  const folder = tempFolder(t)
  const [PORT, METRICS_PORT, port] = [await freePort(), await freePort(), await freePort()]
  const stopApp = await startServer(t, process.execPath, [projectPath('docs/examples/prometheus-cluster.js')], folder, PORT, { PORT, METRICS_PORT })
  writeFileSync(join(folder, 'prometheus.yml'), JSON.stringify({
    global: { scrape_interval: '1s' },
    scrape_configs: [{ job_name: 'web', static_configs: [{ targets: [`127.0.0.1:${METRICS_PORT}`], labels: { namespace: 'shop', service: 'web', pod: 'web-1' } }] }]
  }))
  await startServer(t, 'prometheus', ['--config.file=prometheus.yml', '--storage.tsdb.path=data', `--web.listen-address=127.0.0.1:${port}`], folder, port)
  await poll(async () => (await fetch(`http://127.0.0.1:${port}/-/ready`)).ok)

  /** The values of all the series that the queries give. */
  async function ask (...queries) {
    const answers = await Promise.all(queries.map(async (query) => (await fetch(`http://127.0.0.1:${port}/api/v1/query?${new URLSearchParams({ query })}`)).json()))
    return answers.flatMap(({ data, error }) => {
      if (error) throw new Error(error)
      return data.result.map(({ value }) => Number(value[1]))
    })
  }

  await poll(async () => (await ask('count_over_time(fastify_queue_event_loop_utilization[1m])'))[0] >= 4)
  t.same(await ask(...queueTimes), [0, 0], 'before any request, queue time is 0 and not NaN')
  const idle = await ask(...baselines)
  t.ok(idle.length === 2 && idle.every((share) => share >= 0 && share <= 1), `idle utilization ${idle}`)

  // Every request is stamped 300 ms ago, and has a connection of its own so that the workers share them.
  const byWorker = [0, 0, 0]
  const request = () => new Promise((resolve, reject) => {
    http.get({ host: '127.0.0.1', port: PORT, agent: false, headers: { 'x-request-start': Date.now() - 300 } }, (response) => resolve(json(response))).on('error', reject)
  })
  for (let left = 50_000, end = Date.now() + 6000; left > 0 && Date.now() < end; left -= 4) {
    for (const { worker } of await Promise.all([request(), request(), request(), request()])) byWorker[worker]++
  }
  const busy = await ask(...baselines)
  t.ok(busy.length === 2 && busy.every((share, i) => share > idle[i] && share <= 1), `utilization under load ${busy}`)
  t.ok(byWorker[1] > 0 && byWorker[2] > 0, 'both workers served')

  const total = byWorker[1] + byWorker[2]
  const counts = ['fastify_queue_duration_seconds_count', 'fastify_queue_requests_total']
  await poll(async () => (await ask(...counts)).every((count) => count >= total))
  t.same(await ask(...counts), [total, total], 'counts are summed over the workers')
  const p95 = await ask(...queueTimes)
  t.ok(p95.length === 2 && p95.every((seconds) => seconds > 0.25 && seconds <= 0.5), `p95 under load ${p95}`)

  // The queries look back a minute, which has to pass.
  await sleep(55_000)
  await poll(async () => (await ask(...queueTimes)).every((seconds) => !(seconds > 0)))
  t.same(await ask(...queueTimes, 'fastify_queue_in_flight'), [0, 0, 0], 'idle again')

  await stopApp()
  await poll(async () => (await ask('up'))[0] === 0)
  t.same(await ask(...queueTimes, ...baselines), [], 'a dead app gives no data, and does not look idle')
})
