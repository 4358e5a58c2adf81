// One contender's app. Says how much it has served, and at what cost.
import Fastify from 'fastify'
import { install } from '../support/contenders.js'
import { cpuUs } from '../support/harness.js'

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

const ANSWERS = { usage: () => ({ requests, cpuUs: cpuUs() }), finish: finishServing }

process.on('message', async (question) => process.send(await ANSWERS[question]()))
process.on('disconnect', () => process.exit())
process.send(await app.listen({ host: '127.0.0.1', port: 0 }))
