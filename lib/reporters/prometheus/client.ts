import type * as PromClient from 'prom-client'
import { InvalidOptionError } from '../../errors.js'

/** What is used of it is the same in both packages. */
export type Client = typeof PromClient

/** Each require has its own try, which is how a bundler knows that the package is optional. */
function installedClients (): Client[] {
  const clients: Client[] = []
  try {
    clients.push(require('@prometheus-io/client'))
  } catch {}
  try {
    clients.push(require('prom-client'))
  } catch {}
  return clients
}

/** The package that made the registry. A registry from some other copy of one takes metrics from either. */
export function clientFor (registry: object): Client {
  const clients = installedClients()
  const client = clients.find(({ Registry }) => registry instanceof Registry) ?? clients.at(-1)
  if (client) return client
  throw new InvalidOptionError('prometheusReporter needs @prometheus-io/client or prom-client. Install one')
}
