import dgram from 'node:dgram'
import t from 'tap'
import { startAgent } from '../../support/agent.js'
import { assertBalanced, range, replace, startApp } from '../../support/app.js'
import { projectPath, run } from '../../support/process.js'

t.test('delivery resumes when the agent is absent at start, and again after it restarts', async (t) => {
  const { agent: first, send, flush, stats, logs } = await startApp(t)
  let agent = first
  for (const round of range(2)) {
    await agent.stop()
    await send(100)
    await flush()
    agent = await startAgent(t, { port: first.port })
    await send(round)
    await flush()
    t.same(await agent.samples(1), [round / 1000])
  }
  t.same(stats().reporters.dogstatsd, { sent: 4, failed: 0 }, 'UDP gives no receipt')
  t.same(logs, [])
})

const noBuffers = () => Object.assign(new Error('send ENOBUFS'), { code: 'ENOBUFS' })

const FAILURES = {
  'calls back with an error': (callback) => callback(noBuffers()),
  throws: () => { throw noBuffers() }
}

for (const [name, fail] of Object.entries(FAILURES)) {
  t.test(`a send that ${name} is counted, warned of once, and told on the wire after it recovers`, async (t) => {
    let failing = true
    const realSend = replace(t, dgram.Socket.prototype, 'send', function (...args) {
      return failing ? fail(args.at(-1)) : realSend.apply(this, args)
    })
    const { agent, send, flush, stats, logs } = await startApp(t)
    for (const ms of range(3)) await send(ms, ms).then(flush)
    failing = false
    await send(9).then(flush)
    t.same(await agent.received(2), ['fastify.queue.duration:0.009|d', 'fastify.queue.dropped:6|c|#reason:send_failed'])
    t.same(stats().reporters.dogstatsd, { sent: 1, failed: 6 })
    t.same(logs.map(({ kind, err }) => [kind, err.code]), [['send_failed:dogstatsd', 'ENOBUFS']])
  })
}

t.test('one failed datagram costs only the samples in it', async (t) => {
  let sends = 0
  const realSend = replace(t, dgram.Socket.prototype, 'send', function (...args) {
    return ++sends === 2 ? args.at(-1)(noBuffers()) : realSend.apply(this, args)
  })
  const { agent, burst, flush, stats } = await startApp(t)
  await burst(range(1000))
  await flush()
  const [lost] = await agent.samples(1, 'fastify.queue.dropped')
  t.same(stats().reporters.dogstatsd, { sent: agent.valuesOf().length, failed: lost })
  t.ok(lost < 300)
  assertBalanced(t, stats())
})

t.test('running out of file descriptors is counted, and what failed is not sent later', async (t) => {
  const agent = await startAgent(t)
  const command = [process.execPath, projectPath('test/fixtures/no-descriptors.js'), agent.port]
  const { stdout } = await run('sh', ['-c', 'ulimit -n 256 && exec "$@"', 'sh', ...command])
  t.same(JSON.parse(stdout), { errors: ['EMFILE'], dogstatsd: { sent: 1, failed: 600 } })
  t.same(await agent.received(2), ['fastify.queue.duration:0.002|d', 'fastify.queue.dropped:600|c|#reason:send_failed'])
})

for (const host of ['::1', '[::1]', 'localhost']) {
  t.test(`an agent at ${host} gets its samples`, async (t) => {
    const address = host === 'localhost' ? '127.0.0.1' : '::1'
    const agent = await startAgent(t, { host: address }).catch((err) => { if (process.env.CI) throw err })
    if (!agent) return t.pass('IPv6', { skip: 'this machine has no IPv6 loopback' })
    const { send, flush } = await startApp(t, { dogstatsd: { host, port: agent.port } })
    await send(5).then(flush)
    t.same(await agent.samples(1), [0.005])
  })
}
