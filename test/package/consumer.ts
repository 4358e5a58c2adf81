// Compiled, never run, against the installed package.
import Fastify from 'fastify'
import plugin, { queueTimePlugin, type QueueTimeOptions, type QueueTimeStats, type Reporter } from 'fastify-queue-time'

const own: Reporter = { name: 'own', report: ({ valuesMs, routes }) => console.log(valuesMs[0], routes?.[0]?.route) }
const app = Fastify()
const options: QueueTimeOptions = { logger: app.log, reporters: [own], dogstatsd: { host: process.env.AGENT, port: '8125', tags: { env: 'test' } } }

app.register(plugin)
app.register(queueTimePlugin, options)
app.register(import('fastify-queue-time'), { batchSize: 512 })
Fastify({ http2: true }).register(plugin, { byRoute: true })
app.get('/', { config: { queueTime: false } }, async (request): Promise<number | null> => request.queueTimeMs)

export const flushed: Promise<void> = app.queueTime.flush()
export const stats: QueueTimeStats = app.queueTime.stats()

// @ts-expect-error: not a number
app.register(plugin, { batchSize: '512' })
// @ts-expect-error: not a boolean
app.get('/', { config: { queueTime: 'no' } }, async () => '')
// @ts-expect-error: may be null
app.get('/', async (request) => request.queueTimeMs.toFixed())
