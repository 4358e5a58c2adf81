// Under overload Node accepts one connection per listener in each turn of the event loop. On the app's own port, a
// scrape or a probe waits behind every request that is queued there. On a port of its own it is first in line.
import Fastify from 'fastify'
import queueTimePlugin from 'fastify-queue-time'
import { prometheusReporter } from 'fastify-queue-time/prometheus'
import { windowReporter } from 'fastify-queue-time/window'
import { Registry } from 'prom-client'

/** Registers the plugin on `app`, and gives a second app to listen with. Keep that one's port private. */
export async function addMonitor (app, options) {
  const registry = new Registry()
  const recent = windowReporter()
  await app.register(queueTimePlugin, {
    load: true,
    reporters: [prometheusReporter({ registry }), recent],
    // Has the Datadog Agent tag these metrics by pod. Otherwise pods on one node overwrite each other's gauges.
    dogstatsd: { tags: ['dd.internal.card:orchestrator'] },
    ...options
  })

  const monitor = Fastify()
  monitor.get('/metrics', async (_request, reply) => reply.type(registry.contentType).send(await registry.metrics()))
  monitor.get('/queue-time', async () => recent.snapshot())
  monitor.get('/ready', async (_request, reply) => reply.code(app.server.listening ? 200 : 503).send('ready'))
  app.addHook('onClose', () => monitor.close())
  return monitor
}
