// Two workers serve the app on PORT. The primary serves their combined metrics on METRICS_PORT.
import cluster from 'node:cluster'
import Fastify from 'fastify'
import queueTimePlugin from 'fastify-queue-time'
import { prometheusReporter } from 'fastify-queue-time/prometheus'
import { AggregatorRegistry, register } from 'prom-client'

const { HOST = '127.0.0.1', PORT = 3000, METRICS_PORT = 9464 } = process.env
// Workers need one too: making it is what has them answer the primary.
const aggregator = new AggregatorRegistry()
const app = Fastify()

if (cluster.isPrimary) {
  cluster.fork()
  cluster.fork()
  app.get('/metrics', async (_request, reply) => {
    const metrics = await aggregator.clusterMetrics()
    return reply.type(aggregator.contentType).send(metrics)
  })
  await app.listen({ host: HOST, port: Number(METRICS_PORT) })
} else {
  await app.register(queueTimePlugin, {
    load: true,
    gaugeIntervalMs: 2000,
    dogstatsd: false,
    reporters: [prometheusReporter({ registry: register })]
  })
  app.get('/', async () => ({ worker: cluster.worker.id }))
  await app.listen({ host: HOST, port: Number(PORT) })
}
