import { InvalidOptionError } from '../../errors.js'
import { invalidOption } from '../../validate.js'
import { aPath, aPort, parseAddress, parsePath, parsePort, unbracket, type Address } from './address.js'

export type Endpoint = { readonly host: string, readonly port: number } | { readonly path: string }

/** Told of a variable that cannot be used. `reason` follows its name in a sentence. */
export type Ignore = (variable: string, reason: string) => void

interface Source {
  readonly variable: string
  readonly takes: string
  readonly parse: (text: string) => Address | undefined
  /** Whether it has anything to add to what the sources before it gave. */
  readonly isNeeded: (found: Address) => boolean
}

const lacksHost = ({ host }: Address): boolean => host === undefined
const lacksPort = ({ port }: Address): boolean => port === undefined
const lacksBoth = (found: Address): boolean => lacksHost(found) && lacksPort(found)
const lacksEither = (found: Address): boolean => lacksHost(found) || lacksPort(found)

const ANY_ADDRESS = { takes: 'a host, host:port, udp://host:port or unix:///path', parse: parseAddress }

const SOURCES: readonly Source[] = [
  { variable: 'DD_DOGSTATSD_URL', ...ANY_ADDRESS, isNeeded: lacksEither },
  { variable: 'DD_DOGSTATSD_SOCKET', takes: aPath.takes, parse: parsePath, isNeeded: lacksBoth },
  { variable: 'DD_DOGSTATSD_HOST', ...ANY_ADDRESS, isNeeded: lacksHost },
  { variable: 'DD_DOGSTATSD_HOSTNAME', ...ANY_ADDRESS, isNeeded: lacksHost },
  { variable: 'DD_AGENT_HOST', ...ANY_ADDRESS, isNeeded: lacksHost },
  { variable: 'DD_DOGSTATSD_PORT', takes: aPort.takes, parse: parsePort, isNeeded: lacksPort }
]

function unixObstacle (path: string): string | undefined {
  const unix: typeof import('./unix.js') = require('./unix.js')
  return unix.obstacleTo(path)
}

function socketFromOptions ({ host, port }: Address, path: string): Endpoint {
  const hasUdpToo = !lacksBoth({ host, port })
  if (hasUdpToo) throw invalidOption('dogstatsd.path', 'no host or port beside it', { path, host, port })
  const obstacle = unixObstacle(path)
  if (obstacle) throw new InvalidOptionError(`dogstatsd.path names a Unix socket, which ${obstacle}`)
  return { path }
}

/** Options beat the environment, and only they can throw. A variable that cannot be used gives way to the next. */
export function resolveEndpoint (options: Address, env: NodeJS.ProcessEnv, ignore: Ignore): Endpoint {
  if (options.path !== undefined) return socketFromOptions(options, options.path)

  let found = options
  for (const { variable, takes, parse, isNeeded } of SOURCES) {
    const text = env[variable]?.trim()
    if (!text || !isNeeded(found)) continue
    const address = parse(text)
    if (!address) {
      ignore(variable, `is not ${takes}`)
    } else if (address.path === undefined) {
      found = { host: found.host ?? address.host, port: found.port ?? address.port }
    } else if (lacksBoth(found)) {
      const obstacle = unixObstacle(address.path)
      if (!obstacle) return { path: address.path }
      ignore(variable, `names a Unix socket, which ${obstacle}`)
    }
  }
  return { host: unbracket(found.host ?? '127.0.0.1'), port: Number(found.port ?? 8125) }
}

export function describeEndpoint (endpoint: Endpoint): string {
  if ('path' in endpoint) return `unix://${endpoint.path}`
  const host = endpoint.host.includes(':') ? `[${endpoint.host}]` : endpoint.host
  return `udp://${host}:${endpoint.port}`
}
