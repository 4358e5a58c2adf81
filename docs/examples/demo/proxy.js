// Does what nginx does with `proxy_set_header X-Request-Start "t=${msec}"`.
import http from 'node:http'

// A small pool serves requests in the order they came. The stamp is set first, so a wait for the pool counts too.
const agent = new http.Agent({ keepAlive: true, maxSockets: 4 })

const server = http.createServer((request, response) => {
  const headers = { ...request.headers, 'x-request-start': `t=${(Date.now() / 1000).toFixed(3)}` }
  const toApp = { host: '127.0.0.1', port: process.argv[2], path: request.url, headers, agent }
  http.get(toApp, (answer) => answer.pipe(response))
    .on('error', () => response.writeHead(502).end())
})

server.listen(0, '127.0.0.1', () => process.send(server.address().port))
process.once('disconnect', () => process.exit())
