// Stands in for the Datadog Agent. Each row comes from the datagrams received since the last one.
import dgram from 'node:dgram'

const socket = dgram.createSocket('udp4')
let waitsMs = []
let received = 0

socket.on('message', (datagram) => {
  for (const line of datagram.toString().split('\n')) {
    const [name, ...seconds] = line.split('|')[0].split(':')
    if (name !== 'fastify.queue.duration') continue
    waitsMs.push(...seconds.map((value) => value * 1000))
    received += seconds.length
  }
})

process.on('message', (question) => {
  // The last datagram may be ready in the same turn as the question.
  if (question === 'total') return setImmediate(() => process.send(received))
  waitsMs.sort((a, b) => a - b)
  const percentile = (share) => waitsMs[Math.ceil(share * waitsMs.length) - 1] ?? 0
  process.send({ count: waitsMs.length, p50: percentile(0.5), p95: percentile(0.95) })
  waitsMs = []
})

socket.bind(0, '127.0.0.1', () => process.send(socket.address().port))
process.once('disconnect', () => process.exit())
