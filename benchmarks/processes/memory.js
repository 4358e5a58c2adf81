import { METHODS } from 'node:http'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import Fastify from 'fastify'
import queueTimePlugin from 'fastify-queue-time'
import { route } from '../../test/support/app.js'

// Fastify answers a method that Node does not know before any hook runs.
const ODD_METHODS = METHODS.filter((method) => !/^(GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS)$/.test(method))

const { port, samples, scenario } = JSON.parse(process.argv[2])
const series = new Set()
const stalled = { name: 'stalled', report: () => new Promise(() => {}) }
const seriesCounter = { name: 'series', report: ({ routes }) => routes.forEach((route) => series.add(route)) }
const options = {
  healthy: {},
  stalled: { dogstatsd: false, reporters: [stalled] },
  stalledBesideHealthy: { reporters: [stalled] },
  distinctUrls: { byRoute: true, reporters: [seriesCounter] }
}[scenario]

const app = Fastify()
await app.register(queueTimePlugin, { logger: false, dogstatsd: { port }, ...options })
app.get('/users/:id', (_request, reply) => { reply.send() })
await app.ready()

function distinctRequest (i) {
  const method = ODD_METHODS[i % ODD_METHODS.length]
  return [{ url: `/users/${i}` }, { url: `/${i}` }, { url: `/${i}`, method }][i % 3]
}

for (let i = 0; i < samples; i++) {
  const request = { url: '/users/1', headers: { 'x-request-start': `t=${Date.now() - i % 50}` } }
  if (scenario === 'distinctUrls') Object.assign(request, distinctRequest(i))
  route(app, request)
  if (i % 64 === 0) await nextTurn()
}

// Read before closing, while the queue and any backlog are still held. Buffers are freed a moment after a collection.
for (let i = 0; i < 3; i++) await sleep(50).then(global.gc)
const { heapUsed, arrayBuffers } = process.memoryUsage()
await app.close()
const stats = app.queueTime.stats()
const expected = stats.reporters.dogstatsd?.sent ?? 0
process.send({ bytes: heapUsed + arrayBuffers, series: series.size, stats, expected })
