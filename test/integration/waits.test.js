import { once } from 'node:events'
import http2 from 'node:http2'
import net from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { LINUX, range } from '../support/app.js'
import { runFixture, startScript } from '../support/process.js'
import { needs } from '../support/programs.js'
import { startProxy } from '../support/proxies.js'
import { get, offer } from '../support/traffic.js'
import { SET_UPS, demandBehind, errorsOf, nameOf, waitsBehind } from '../support/waits.js'

t.setTimeout(600_000)

const highest = (readings, key) => Math.max(...readings.map((load) => load[key] ?? 0))
const isCalm = ({ longestWaitMs, backlog }) => longestWaitMs < 50 && backlog <= 1
/** A busy machine can stop any process for 50 ms. The accuracy benchmark holds every reading to the limit. */
const isMostlyCalm = (readings) => readings.filter(isCalm).length > readings.length / 2

for (const setUp of SET_UPS) {
  t.test(`longest_wait follows the stamps of ${nameOf(setUp)}`, needs(setUp.program), async (t) => {
    const { before, during, after } = await waitsBehind(t, setUp, 6)
    const errors = errorsOf(during)
    const worst = Math.max(...errors.map(Math.abs))
    t.ok(errors.length >= 4 && worst < 0.15, `the worst of ${errors.length} errors is ${worst}`)
    t.ok(during.some(({ backlog }) => backlog > 50))
    t.ok(isMostlyCalm(before), 'idle', { before })
    t.ok(isMostlyCalm(after), 'idle again', { after })
  })
}

const BOTH_PROXIES = { ...needs('nginx'), ...needs('haproxy') }

t.test('demand follows a surge, past a full backlog, and comes back', BOTH_PROXIES, async (t) => {
  const setUps = SET_UPS.filter(({ host }) => host === '127.0.0.1')
  for (const [i, run] of (await Promise.all(setUps.map((setUp) => demandBehind(t, setUp, 4, 7)))).entries()) {
    const { errors, wasFull, afterDrain } = run
    t.ok(errors.length > 0 && errors.every((error) => Math.abs(error) <= 0.25), `${nameOf(setUps[i])}: ${errors}`)
    t.ok(wasFull)
    t.equal(afterDrain.demand, afterDrain.eventLoopUtilization)
  }
})

const connect = (port) => net.connect(port, '127.0.0.1').on('error', () => {}).resume()

async function pauseInTraffic (t, port) {
  const traffic = offer({ seconds: 7, rateAt: () => 60 }, () => get(port))
  await sleep(1000)
  await Promise.all([get(port, '/pause'), ...await traffic])
}

/** An app that a fixed pool keeps busy accepts slowly, so these connections stand in its queue for seconds. */
const whileBusy = (open) => async (t, port) => {
  const busy = runFixture('crowd.js', { url: `http://127.0.0.1:${port}`, connections: 10, requests: 600 })
  await sleep(1000)
  const sockets = range(300).map(() => open(port))
  t.teardown(() => sockets.forEach((socket) => socket.destroy()))
  await busy
}

for (const [name, disturb] of Object.entries({
  'a pause of 2 s': pauseInTraffic,
  'a burst of empty connections': whileBusy((port) => connect(port).end()),
  'a client that opens its pool': whileBusy(connect)
})) {
  t.test(`${name} does not read as a surge`, LINUX, async (t) => {
    const app = startScript('test/fixtures/waiting.js', { handlerMs: 10, gaugeIntervalMs: 100 })
    t.teardown(app.stop)
    await disturb(t, (await app.next()).port)
    const { readings } = await app.ask('results')
    t.ok(highest(readings, 'backlog') > 32, `the backlog reached ${highest(readings, 'backlog')}`)
    t.ok(highest(readings, 'demand') <= 1, `demand reached ${highest(readings, 'demand')}`)
  })
}

t.test('the second listener answers in an overload that starves the first', needs('nginx'), async (t) => {
  const pod = startScript('test/fixtures/pod.js', { handlerMs: 20, gaugeIntervalMs: 1000 })
  t.teardown(pod.stop)
  await pod.next()
  const { app, monitorPort } = await pod.ask({ port: 0, monitorPort: 0 })
  const port = await startProxy(t, 'nginx', app)
  const load = (seconds) => offer({ seconds, rateAt: () => 75 }, () => get(port))
  await load(5)

  const stillLoading = load(4)
  const probe = (port, path) => get(port, path, 4000)
  const [starved, ready, metrics, snapshot] = await Promise.all([
    probe(app.port, '/'),
    probe(monitorPort, '/ready'),
    probe(monitorPort, '/metrics'),
    probe(monitorPort, '/queue-time')
  ])
  await stillLoading
  t.equal(starved, undefined)
  t.equal(ready, 'ready')
  t.match(metrics, /^fastify_queue_backlog [1-9]/m)
  t.ok(JSON.parse(snapshot).load.longestWaitMs > 1000)
})

t.test('past 1,024 busy sockets, readings go on and the wait is one round of them, not one turn', LINUX, async (t) => {
  const app = startScript('test/fixtures/waiting.js', { handlerMs: 0.05, gaugeIntervalMs: 100 })
  t.teardown(app.stop)
  const { port } = await app.next()
  await runFixture('crowd.js', { url: `http://127.0.0.1:${port}`, connections: 1500, requests: 45_000 })
  const { readings, requests } = await app.ask('results')

  const busyMs = requests.at(-1).servedAt - requests[0].servedAt
  const roundMs = busyMs / 30
  const busy = readings.filter((load) => load.requests > 0)
  t.ok(highest(busy, 'eventLoopDelayMs') > roundMs * 4, 'timers did not run')
  t.ok(busy.length >= Math.floor(busyMs / 1100) - 1, `${busy.length} readings in ${busyMs} ms`)
  const typicalMs = busy.map((load) => load.longestWaitMs).sort((a, b) => a - b)[busy.length >> 1]
  t.ok(typicalMs > roundMs / 2 && typicalMs < roundMs * 3, `${typicalMs} ms, where a round takes ${roundMs}`)
})

async function overOneHttp2Connection (url) {
  const session = http2.connect(url)
  const send = () => once(session.request({ ':path': '/' }).resume(), 'close')
  await Promise.all(await offer({ seconds: 14, rateAt: () => 1.5 * 1000 / 14 }, send))
  session.close()
}

const overKeptConnections = (url) => runFixture('crowd.js', { url, connections: 150, requests: 1200 })

for (const [name, load] of Object.entries({ 'HTTP/2': overOneHttp2Connection, 'keep-alive': overKeptConnections })) {
  t.test(`when long turns of ${name} make readings late, none covers a sliver of time`, LINUX, async (t) => {
    const app = startScript('test/fixtures/waiting.js', { handlerMs: 14, http2: name === 'HTTP/2' })
    t.teardown(app.stop)
    await load(`http://127.0.0.1:${(await app.next()).port}`)
    const { readings } = await app.ask('results')
    const spans = readings.slice(1).map(({ at }, i) => at - readings[i].at)
    t.ok(Math.max(...spans) > 2000 && Math.min(...spans) > 900, `spans of ${spans} ms`)
  })
}
