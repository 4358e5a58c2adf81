// Each contender adds its hooks to an app. Its `finish` delivers what it holds, and says how many samples to expect.
import { performance } from 'node:perf_hooks'
import { EXTRAS, sdkMeter } from '../../test/support/extras.js'

const TAGS = { env: 'prod', service: 'shop', version: '1.4.2' }

/** The cheapest reading of nginx, ms and µs stamps, with no checks, for the contenders that have no parser. */
function secondsWaited (request) {
  const header = request.headers['x-request-start']
  const stamp = parseFloat(header.startsWith('t=') ? header.slice(2) : header)
  const stampMs = stamp > 1e14 ? stamp / 1000 : stamp > 1e11 ? stamp : stamp * 1000
  return Math.max(0, Date.now() - Math.floor(stampMs)) / 1000
}

async function hotShots (app, { port }, maxBufferSize) {
  const { StatsD } = await import('hot-shots')
  const client = new StatsD({ host: '127.0.0.1', port, globalTags: TAGS, maxBufferSize })
  let calls = 0
  app.addHook('onRequest', (request, _reply, done) => {
    client.distribution('fastify.queue.duration', secondsWaited(request))
    calls++
    done()
  })
  return () => new Promise((resolve) => client.flush(() => resolve(calls)))
}

async function promClient (app, labels) {
  const { Histogram } = await import('prom-client')
  const histogram = new Histogram({ name: 'queue_seconds', help: 'Queue time', labelNames: Object.keys(labels ?? {}) })
  app.addHook('onRequest', (request, _reply, done) => {
    if (labels) histogram.observe(labels, secondsWaited(request))
    else histogram.observe(secondsWaited(request))
    done()
  })
}

const CONTENDERS = {
  bare () {},

  empty (app) {
    app.addHook('onRequest', (_request, _reply, done) => done())
  },

  clock (app) {
    const last = new Float64Array(1)
    app.addHook('onRequest', (_request, _reply, done) => {
      last[0] = performance.now()
      done()
    })
  },

  async plugin (app, { port, options = {}, extra }) {
    const reporters = extra ? [await EXTRAS[extra](port)] : []
    const jobQueues = options.jobQueues && (() => [{ name: 'mail', latencyMs: 1500, depth: 7 }])
    const dogstatsd = options.dogstatsd !== false && { port, tags: TAGS, ...options.dogstatsd }
    await app.register(import('fastify-queue-time'), { logger: false, ...options, jobQueues, reporters, dogstatsd })
    return async () => {
      await app.queueTime.flush()
      const { measured, missing, invalid, future, stale, reporters } = app.queueTime.stats()
      if (missing + invalid + future + stale > 0) throw new Error('some requests were not measured')
      if (Object.values(reporters).some(({ failed }) => failed > 0)) throw new Error('a reporter lost samples')
      return dogstatsd ? measured : 0
    }
  },

  hotShots: (app, input) => hotShots(app, input, 0),
  hotShotsBuffered: (app, input) => hotShots(app, input, 1432),
  promClient: (app) => promClient(app, TAGS),
  promClientNoLabels: (app) => promClient(app),

  async otelHistogram (app) {
    const histogram = (await sdkMeter()).createHistogram('queue.duration', { unit: 's' })
    app.addHook('onRequest', (request, _reply, done) => {
      histogram.record(secondsWaited(request))
      done()
    })
  },

  async judoscale (app, { held }) {
    const { default: { MetricsStore, requestMetrics } } = await import('judoscale-node-core')
    const store = new MetricsStore()
    app.addHook('onRequest', (request, _reply, done) => {
      const now = new Date()
      store.push('qt', requestMetrics.queueTimeFromHeaders(request.headers, now), now)
      // Discarded where it would be posted, so reporting costs it nothing. Its cost grows with how many it holds.
      if (store.metrics.length === held) store.clear()
      done()
    })
  },

  async fastifyMetrics (app) {
    const { default: metrics } = await import('fastify-metrics')
    await app.register(metrics, { endpoint: null, defaultMetrics: { enabled: false } })
  }
}

export async function install (app, input) {
  const finish = await CONTENDERS[input.contender](app, input)
  return finish ?? (async () => 0)
}
