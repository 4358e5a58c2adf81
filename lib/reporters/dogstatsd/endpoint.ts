import { isIP } from 'node:net'
import { check, integerFrom, invalidOption, type Rule } from '../../validate.js'
import type { DogStatsDOptions } from './options.js'

export type Endpoint = { readonly host: string, readonly port: number } | { readonly path: string }

const unbracket = (host: string): string => host.replace(/^\[(.*:.*)\]$/, '$1')

export const aHost: Rule = {
  takes: 'a host name or an IP address, with no scheme or port',
  accepts: (value) => typeof value === 'string' && (isIP(unbracket(value)) !== 0 || /^\w[\w.-]*$/.test(value))
}

export const aPort: Rule = {
  takes: 'a port from 1 to 65535',
  accepts: (value) => integerFrom(1, 65535).accepts(typeof value === 'string' && /^\d+$/.test(value) ? Number(value) : value)
}

// A socket address holds no more, and the addon would silently cut the rest.
export const aPath: Rule = {
  takes: 'a socket path of up to 107 bytes',
  accepts: (value) => typeof value === 'string' && /^[^\0]+$/.test(value) && Buffer.byteLength(value) <= 107
}

function parseUrl (url: string): Pick<DogStatsDOptions, 'host' | 'port' | 'path'> {
  const [, path] = /^unix(?:gram)?:\/\/(.*)$/.exec(url) ?? []
  if (aPath.accepts(path)) return { path }
  const [, host, port] = /^udp:\/\/(\[.*\]|[^:/]*)(?::(\d+))?\/?$/.exec(url) ?? []
  if (aHost.accepts(host) && (port === undefined || aPort.accepts(port))) return { host, port }
  throw invalidOption('DD_DOGSTATSD_URL', 'udp://host:port or unix:///path', url)
}

/** Options beat the environment. A variable is read, and so can be refused, only when it is needed. */
export function resolveEndpoint ({ host, port, path }: DogStatsDOptions, env: NodeJS.ProcessEnv): Endpoint {
  const wantsUdp = host !== undefined || port !== undefined
  if (path !== undefined) {
    if (wantsUdp) throw invalidOption('dogstatsd.path', 'no host or port beside it', { path, host, port })
    return { path }
  }

  function variable (name: string, rule?: Rule): string | undefined {
    const value = env[name]?.trim() || undefined
    if (value !== undefined && rule) check(name, value, rule)
    return value
  }

  const url = host === undefined || port === undefined ? variable('DD_DOGSTATSD_URL') : undefined
  const fromUrl = url === undefined ? undefined : parseUrl(url)
  if (!wantsUdp) {
    const socket = fromUrl ? fromUrl.path : variable('DD_DOGSTATSD_SOCKET', aPath)
    if (socket !== undefined) return { path: socket }
  }
  return {
    host: unbracket(host ?? fromUrl?.host ?? variable('DD_AGENT_HOST', aHost) ?? '127.0.0.1'),
    port: Number(port ?? fromUrl?.port ?? variable('DD_DOGSTATSD_PORT', aPort) ?? 8125)
  }
}
