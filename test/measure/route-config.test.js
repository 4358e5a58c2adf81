import t from 'tap'
import { createConfigReader } from '../../dist/lib/measure/route-config.js'
import { startApp } from '../support/app.js'

t.test('after the first request, this Fastify\'s route config is read without the getter', async (t) => {
  const { app } = await startApp(t)
  const configOf = createConfigReader()
  const requests = []
  app.addHook('onRequest', async (request) => { requests.push(request) })
  app.get('/other', { config: { queueTime: false } }, async () => '')
  for (const url of ['/', '/other', '/nowhere']) await app.inject(url)

  configOf(requests[0])
  for (const request of requests) {
    const { config } = request.routeOptions
    Object.defineProperty(request, 'routeOptions', { value: undefined })
    t.equal(configOf(request), config)
  }
})

t.test('a Fastify that keeps it elsewhere is read through the getter', async (t) => {
  const configOf = createConfigReader()
  const requestFor = (url) => ({ [Symbol('fastify.context')]: { config: {} }, routeOptions: { config: { url } } })
  for (const url of ['/a', '/b']) t.same(configOf(requestFor(url)), { url })
})
