// An app with one route that does nothing. Any message is answered with the CPU used so far, and the last backlog.
import Fastify from 'fastify'
import queueTimePlugin from 'fastify-queue-time'
import { cpuNs } from '../support/cpu.js'

const { load, isBlind } = JSON.parse(process.argv[2])
// Turns off the accept queue's gauges alone, to show what they add.
if (isBlind) Object.defineProperty(process, 'platform', { value: 'other' })

let backlog
const reporters = [{ name: 'last', report () {}, gauges: (gauges) => { backlog = gauges.load.backlog } }]
const app = Fastify()
await app.register(queueTimePlugin, { load, gaugeIntervalMs: 1000, dogstatsd: false, logger: false, reporters })
app.get('/', (_request, reply) => { reply.send('') })

process.on('message', () => process.send({ cpuNs: cpuNs(), backlog }))
process.on('disconnect', () => process.exit())
await app.listen({ host: '127.0.0.1', port: 0 })
process.send(app.server.address().port)
