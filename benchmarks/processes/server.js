import { setTimeout as sleep } from 'node:timers/promises'
import Fastify from 'fastify'
import { install } from '../support/contenders.js'
import { cpuNs } from '../support/cpu.js'

const PROFILE_MS = 20_000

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

async function profile () {
  const { Session } = await import('node:inspector/promises')
  const session = new Session()
  session.connect()
  await session.post('Profiler.enable')
  await session.post('Profiler.start')
  await sleep(PROFILE_MS)
  return session.post('Profiler.stop')
}

const ANSWERS = { usage: () => ({ requests, cpuNs: cpuNs() }), finish: finishServing, profile }

process.on('message', async (question) => process.send(await ANSWERS[question]()))
process.on('disconnect', () => process.exit())
process.send(await app.listen({ host: '127.0.0.1', port: 0 }))
