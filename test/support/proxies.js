import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import net from 'node:net'
import { join } from 'node:path'
import Fastify from 'fastify'
import queueTimePlugin from 'fastify-queue-time'
import { projectPath } from './process.js'
import { freePort, startServer, tempFolder } from './programs.js'

export const PROXIES = {
  nginx: { file: 'nginx.conf', args: (folder) => ['-p', folder, '-e', 'stderr', '-c', join(folder, 'nginx.conf')] },
  haproxy: { file: 'haproxy.cfg', args: () => ['-db', '-f', 'haproxy.cfg'] },
  apache2: { file: 'apache.conf', args: (folder) => ['-d', folder, '-f', 'apache.conf', '-DFOREGROUND'] },
  caddy: { file: 'Caddyfile', args: () => ['run', '--adapter', 'caddyfile', '--config', 'Caddyfile'] }
}

/** An app in this process behind the shipped config, with only its two ports changed, and one client connection to it. */
export async function behindProxy (t, program, { options, edit = (config) => config } = {}) {
  const app = Fastify({ forceCloseConnections: true })
  t.teardown(() => app.close())
  await app.register(queueTimePlugin, { dogstatsd: false, logger: false, ...options })
  let seen
  app.addHook('onRequest', (request, _reply, done) => {
    seen = { at: performance.now(), queueTimeMs: request.queueTimeMs, headers: request.headers }
    done()
  })
  app.all('/', async () => 'served')
  await app.listen({ host: '127.0.0.1', port: 0 })

  const { file, args } = PROXIES[program]
  const [folder, port] = [tempFolder(t), await freePort()]
  const config = readFileSync(projectPath(`docs/examples/proxies/${file}`), 'utf8')
  writeFileSync(join(folder, file), edit(config).replace(':8080', `:${port}`).replace(':3000', `:${app.server.address().port}`))
  await startServer(t, program, args(folder), folder, port)

  let socket
  t.teardown(() => socket?.destroy())

  /**
   * Writes a request and calls `meanwhile` before the event loop turns again. `knownMs` runs from the write to the
   * hook, on the monotonic clock: the true wait, plus the hop from this client to the proxy.
   */
  async function request ({ method = 'GET', headers = [], body = '', meanwhile } = {}) {
    if (!socket) await once(socket = net.connect({ port, host: '127.0.0.1', noDelay: true }), 'connect')
    const sentAt = performance.now()
    socket.write([`${method} / HTTP/1.1`, `Host: 127.0.0.1:${port}`, ...headers, '', body].join('\r\n'))
    meanwhile?.(socket)
    let response = ''
    while (!response.endsWith('served')) response += await once(socket, 'data')
    if (/^connection: close/im.test(response)) {
      socket.destroy()
      socket = undefined
    }
    return { ...seen, knownMs: seen.at - sentAt }
  }

  return { app, request }
}
