import Fastify from 'fastify'
import { install } from '../support/contenders.js'
import { cpuNs } from '../support/cpu.js'

const app = Fastify()
const finish = await install(app, JSON.parse(process.argv[2]))
let requests = 0
app.get('/', (_request, reply) => {
  requests++
  reply.send({ hello: 'world' })
})

async function finishServing () {
  app.server.closeAllConnections()
  return { expected: await finish() }
}

process.on('message', async (question) => {
  process.send(question === 'usage' ? { requests, cpuNs: cpuNs() } : await finishServing())
})
process.on('disconnect', () => process.exit())
process.send(await app.listen({ host: '127.0.0.1', port: 0 }))
