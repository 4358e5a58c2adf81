// An app whose one route takes 5 ms of CPU, so it can serve about 200 requests a second.
import Fastify from 'fastify'
import queueTimePlugin from 'fastify-queue-time'

const app = Fastify()
await app.register(queueTimePlugin, { flushIntervalMs: 100, dogstatsd: { host: '127.0.0.1', port: process.argv[2] } })

app.get('/', async () => {
  const end = performance.now() + 5
  while (performance.now() < end);
  return 'done'
})

await app.listen({ host: '127.0.0.1', port: 0 })
process.send(app.server.address().port)
process.once('message', async () => {
  await app.close()
  process.send(app.queueTime.stats().reporters.dogstatsd.sent)
})
process.once('disconnect', () => process.exit())
