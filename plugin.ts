import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fastifyPlugin from 'fastify-plugin'
import type { QueueTimeStats } from './lib/decorators.js'
import { AlreadyRegisteredError } from './lib/errors.js'
import { createHook } from './lib/measure/hook.js'
import type { RequestCounts } from './lib/measure/measure.js'
import { resolveOptions, type QueueTimeOptions } from './lib/options.js'
import { Outlet } from './lib/delivery/outlet.js'
import { createPacer, SLICE_SAMPLES } from './lib/delivery/pacer.js'
import { SampleQueue } from './lib/delivery/queue.js'
import { dogstatsdReporter } from './lib/reporters/dogstatsd/reporter.js'
import { createWarnings, defaultLogger } from './lib/warnings.js'
import { createWorker } from './lib/delivery/worker.js'

export type { QueueTimeStats } from './lib/decorators.js'
export type { QueueTimeOptions } from './lib/options.js'
export type { Batch, Gauges, Reporter, ReporterContext } from './lib/reporter.js'

const REGISTERED = Symbol.for('fastify-queue-time.registered')

/** Scopes inherit from their parents, so a mark on the root shows in every scope, siblings included. */
function claim (app: FastifyInstance): void {
  if (REGISTERED in app) throw new AlreadyRegisteredError()
  let root: object = app
  while ('addHook' in Object.getPrototypeOf(root)) root = Object.getPrototypeOf(root)
  Object.defineProperty(root, REGISTERED, { value: true })
}

async function queueTime (app: FastifyInstance, options: QueueTimeOptions): Promise<void> {
  const settings = resolveOptions(options)
  const pacer = createPacer()
  const dogstatsd = settings.dogstatsd && dogstatsdReporter(settings.dogstatsd, process.env, settings.byRoute, pacer.pause)
  claim(app)

  // hook -> queue -> worker -> one outlet for each reporter
  const { warn, close: closeWarnings } = createWarnings(settings.logger ?? defaultLogger(app.log))
  const counts: RequestCounts = { measured: 0, missing: 0, invalid: 0, future: 0, stale: 0, skipped: 0, clamped: 0 }
  const queue = new SampleQueue(settings.queueCapacity, settings.byRoute)
  // DogStatsD takes whole slices. A datagram for each small batch would overrun the receiver.
  const outlets = dogstatsd ? [new Outlet(dogstatsd, { ...settings, batchSize: SLICE_SAMPLES }, pacer.pause, warn)] : []
  for (const reporter of settings.reporters) outlets.push(new Outlet(reporter, settings, pacer.pause, warn))
  const worker = createWorker(settings, { queue, rejections: counts, outlets, pacer, warn })
  const gauges = settings.load || settings.jobQueues ? (await import('./lib/gauges/gauges.js')).createGauges(settings, outlets, warn) : undefined

  app.decorateRequest('queueTimeMs', null)
  app.decorate('queueTime', {
    flush: worker.flush,
    // Not a spread: on Node 20, adding keys to one makes new hidden classes on every call, which lengthen collections.
    stats: (): QueueTimeStats => Object.assign({}, counts, {
      drained: queue.drained,
      dropped: queue.overflowed + queue.abandoned,
      queued: queue.size,
      reporters: Object.fromEntries(outlets.map((outlet) => [outlet.name, { ...outlet.counts }]))
    })
  })

  app.addHook('onRequest', createHook(settings, counts, queue, worker.notify, warn))
  if (gauges?.hook) app.addHook('onRequest', gauges.hook)
  if (gauges) app.addHook('onReady', async () => gauges.start())

  // onClose runs after the server has drained its requests, so their samples are in the queue.
  app.addHook('onClose', async () => {
    gauges?.stop()
    await worker.close()
    closeWarnings()
  })
}

export const queueTimePlugin: FastifyPluginAsync<QueueTimeOptions> = fastifyPlugin(queueTime, { name: 'fastify-queue-time', fastify: '5.x' })

export default queueTimePlugin
