import { once } from 'node:events'
import fs from 'node:fs/promises'
import { createServer } from 'node:http'
import net from 'node:net'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import Fastify from 'fastify'
import t from 'tap'
import queueTimePlugin from 'fastify-queue-time'
import { LINUX, block, never, range, replace } from '../../support/app.js'
import { runFixture } from '../../support/process.js'
import { poll, tempFolder } from '../../support/programs.js'

const REQUEST = 'GET / HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n'

/** An app whose handler blocks for `handlerMs`. `reading(holds)` waits for the next reading of which that holds. */
async function startWaiting (t, { listen = { host: '127.0.0.1', port: 0 }, handlerMs = 0, server } = {}) {
  const app = Fastify(server)
  t.teardown(() => app.close())
  const readings = []
  const reporters = [{ name: 'load', report () {}, gauges: ({ load }) => { readings.push(load) } }]
  await app.register(queueTimePlugin, { load: true, gaugeIntervalMs: 20, dogstatsd: false, logger: false, reporters })
  app.get('/', async () => block(handlerMs))
  await (listen ? app.listen(listen) : app.ready())

  function reading (holds = () => true) {
    const from = readings.length
    return poll(() => readings.slice(from).find(holds))
  }
  return { app, readings, reading }
}

function request ({ address, port }) {
  return once(net.connect(port, address).on('error', () => {}).end(REQUEST).resume(), 'close').catch(() => {})
}

const isSeen = ({ backlog }) => backlog !== undefined
const isCalm = ({ backlog, longestWaitMs }) => backlog === 0 && longestWaitMs === 0
const highest = (readings, key) => Math.max(...readings.map((load) => load[key] ?? 0))

for (const host of ['127.0.0.1', '::1', '0.0.0.0']) {
  t.test(`connections that wait on ${host} show while they are still waiting`, LINUX, async (t) => {
    const { app, readings, reading } = await startWaiting(t, { listen: { host, port: 0 }, handlerMs: 25 })
    await reading(isCalm)
    const address = { ...app.server.address(), address: host.replace('0.0.0.0', '127.0.0.1') }
    const began = performance.now()
    const answered = Promise.all(range(60).map(() => request(address)))
    const { longestWaitMs } = await reading(({ backlog, longestWaitMs }) => backlog > 10 && longestWaitMs > 300)
    t.ok(longestWaitMs <= performance.now() - began + 20)
    await answered
    const tookMs = performance.now() - began
    await reading(isCalm)
    t.ok(highest(readings, 'backlog') > 40 && highest(readings, 'backlog') <= 60)
    t.ok(Math.abs(highest(readings, 'longestWaitMs') / tookMs - 1) < 0.15, `the last waited about ${tookMs} ms`)
  })
}

t.test('a second server of the app is followed once it has served a request', LINUX, async (t) => {
  const { app, reading } = await startWaiting(t, { handlerMs: 25 })
  const second = createServer(app.routing)
  await once(second.listen(0, '127.0.0.1'), 'listening')
  const answered = Promise.all(range(40).map(() => request(second.address())))
  await t.resolves(reading(({ backlog }) => backlog > 10))
  await answered
  await once(second.close(), 'close')
  await t.resolves(reading(isCalm), 'and forgotten when it closes')
})

t.test('a block counts as a wait only if a request sat through it', LINUX, async (t) => {
  const { app, readings, reading } = await startWaiting(t)
  await reading(isSeen)
  block(300)
  await reading(({ eventLoopDelayMs }) => eventLoopDelayMs > 250)
  await reading()
  t.equal(highest(readings, 'longestWaitMs'), 0)

  const socket = net.connect(app.server.address().port, '127.0.0.1').resume()
  await Promise.all([once(socket, 'connect'), once(app.server, 'connection')])
  await reading()
  socket.end(REQUEST)
  block(300)
  t.ok((await reading(({ requests }) => requests === 1)).longestWaitMs >= 280)
})

t.test('a connection that is opened ahead of its request has not waited', LINUX, async (t) => {
  const { app, reading } = await startWaiting(t)
  await reading(isSeen)
  const socket = net.connect(app.server.address().port, '127.0.0.1').resume()
  await sleep(1000)
  socket.end(REQUEST)
  t.ok((await reading(({ requests }) => requests === 1)).longestWaitMs < 500)
})

t.test('connections that maxConnections turns away do not wait for ever', LINUX, async (t) => {
  const { app, reading } = await startWaiting(t, { handlerMs: 25 })
  app.server.maxConnections = 1
  await Promise.all(range(40).map(() => request(app.server.address())))
  await t.resolves(reading(isCalm))
})

/** Calls `onRead` in place of each read of an open file, with a function that does the read. */
async function watchReads (t, onRead) {
  const file = await fs.open(import.meta.filename)
  await file.close()
  const read = replace(t, Object.getPrototypeOf(file), 'read', function (...args) {
    return onRead(() => read.apply(this, args), args)
  })
}

t.test('an idle app reads nothing, and a busy one only its own row', LINUX, async (t) => {
  const { app, reading } = await startWaiting(t, { handlerMs: 25 })
  await reading(isSeen)
  const lengths = []
  await watchReads(t, (read, [, , length]) => lengths.push(length) && read())
  let calmReadings = 0
  // A busy machine can hold this process up for long enough to make it look.
  await poll(async () => {
    const before = lengths.length
    await reading()
    calmReadings = lengths.length === before ? calmReadings + 1 : 0
    return calmReadings === 15
  })
  await Promise.all(range(40).map(() => request(app.server.address())))
  t.ok(lengths.filter((length) => length < 200).length >= 3, `reads of ${lengths} bytes`)
})

for (const [name, onRead] of [['fails', async () => { throw new Error('EIO') }], ['never returns', never]]) {
  t.test(`when the read ${name}, both figures are left out`, LINUX, async (t) => {
    const { app, reading } = await startWaiting(t, { handlerMs: 25 })
    await reading(isSeen)
    await watchReads(t, onRead)
    const answered = Promise.all(range(80).map(() => request(app.server.address())))
    t.equal((await reading((load) => !isSeen(load))).longestWaitMs, undefined)
    await answered
  })
}

const UNSEEN = {
  'the app is not listening': () => ({ listen: false }),
  'it listens on a Unix socket': (t) => ({ listen: { path: join(tempFolder(t), 'app.socket') } }),
  'the system is not Linux': (t) => {
    const real = Object.getOwnPropertyDescriptor(process, 'platform')
    Object.defineProperty(process, 'platform', { value: 'darwin' })
    t.teardown(() => Object.defineProperty(process, 'platform', real))
  }
}

for (const [name, setUp] of Object.entries(UNSEEN)) {
  t.test(`both figures are left out when ${name}`, async (t) => {
    const { app, readings } = await startWaiting(t, setUp(t))
    await app.inject('/')
    await poll(() => readings.length >= 10)
    t.same(new Set(readings.flatMap(Object.keys)), new Set([
      'inFlight', 'requests', 'utilization', 'eventLoopUtilization', 'eventLoopDelayMs'
    ]))
  })
}

for (const policy of ['rr', 'none']) {
  t.test(`both figures are left out in a cluster worker, with the policy ${policy}`, async (t) => {
    const { stdout } = await runFixture('cluster.js', policy)
    t.equal(stdout, 'inFlight,requests,utilization,eventLoopUtilization,eventLoopDelayMs\n')
  })
}
