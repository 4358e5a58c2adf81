import { once } from 'node:events'
import net from 'node:net'
import { setImmediate as nextTurn } from 'node:timers/promises'
import Fastify from 'fastify'
import { install } from './contenders.js'

const REQUESTS = 256
const REQUESTS_PER_TURN = 64

const STAMP_FORMS = [
  (ms) => `t=${(ms / 1000).toFixed(3)}`,
  (ms) => String(Math.floor(ms)),
  (ms) => `t=${Math.floor(ms)}`,
  (ms) => `t=${Math.floor(ms * 1000)}`
]

/** Sends real requests to a real app and holds them open, so that a contender's hooks can run on them many times. */
export async function createDriver (input) {
  const { routes = 1 } = input
  const app = Fastify()
  const hooks = []
  const addHook = app.addHook
  app.addHook = function (name, hook) {
    if (name !== 'onRequest') return addHook.call(this, name, hook)
    hooks.push(hook)
    return this
  }
  const finish = await install(app, input)

  const held = []
  const hold = (request, reply) => { held.push({ request, reply }) }
  for (let i = 0; i < routes; i++) app.get(`/api/v1/resource${i}/:id`, hold)
  await app.listen({ host: '127.0.0.1', port: 0 })
  for (let i = 0; i < REQUESTS; i++) {
    const socket = net.connect(app.server.address().port, '127.0.0.1')
    const stamp = STAMP_FORMS[i % STAMP_FORMS.length](Date.now() - (i * 7919 % 50021) / 1000)
    const headers = `Host: localhost\r\nAccept: */*\r\nX-Request-Start: ${stamp}\r\n`
    socket.write(`GET /api/v1/resource${i % routes}/${i} HTTP/1.1\r\n${headers}\r\n`)
    await once(app.server, 'request')
  }

  const done = () => {}
  const endsRequests = input.options?.load
  let next = 0

  /** Runs the hooks for `count` requests in one turn of the event loop. */
  function burst (count) {
    for (let i = 0; i < count; i++) {
      const { request, reply } = held[next++ % REQUESTS]
      for (const hook of hooks) hook(request, reply, done)
      if (endsRequests) reply.raw.emit('close')
    }
  }

  async function run (count) {
    for (let left = count; left > 0; left -= REQUESTS_PER_TURN) {
      burst(Math.min(left, REQUESTS_PER_TURN))
      await nextTurn()
    }
    return finish()
  }

  return { app, burst, run, finish }
}
