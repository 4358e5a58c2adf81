// Counts the samples that arrive over UDP. On the same port number it takes Judoscale reports over HTTP.
import dgram from 'node:dgram'
import http from 'node:http'

const totals = { received: 0, datagrams: 0, arrivalMsSum: 0 }
const socket = dgram.createSocket({ type: 'udp4', recvBufferSize: 4 * 1024 * 1024 })

socket.on('message', (bytes) => {
  const text = bytes.latin1Slice()
  if (!text.startsWith('fastify.queue.duration:')) return
  let count = 0
  for (let line = 0; line !== -1; line = text.indexOf('\n', line + 1)) {
    const end = text.indexOf('|', line)
    for (let at = line; at < end; at++) if (bytes[at] === 58) count++
  }
  totals.received += count
  totals.datagrams++
  totals.arrivalMsSum += count * Number(process.hrtime.bigint()) / 1e6
})

function answerWhenQuiet (before) {
  if (totals.datagrams === before) process.send(totals)
  else setTimeout(answerWhenQuiet, 50, totals.datagrams)
}

process.on('message', () => answerWhenQuiet())
process.on('disconnect', () => process.exit())
const server = http.createServer((request, response) => request.resume().on('end', () => response.writeHead(204).end()))
server.listen(0, '127.0.0.1', () => socket.bind(server.address().port, '127.0.0.1', () => process.send(socket.address().port)))
