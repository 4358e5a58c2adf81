import type { FastifyRequest } from 'fastify'

type RouteConfig = FastifyRequest['routeOptions']['config']
type ReadConfig = (request: FastifyRequest) => RouteConfig
type Contexts = Record<symbol, { config: RouteConfig } | undefined>

const throughGetter: ReadConfig = (request) => request.routeOptions.config

/** The private field that the getter reads from, unless Fastify has come to keep the config some other way. */
function findContextKey (request: FastifyRequest): symbol | null {
  const config = throughGetter(request)
  const holdsConfig = (key: symbol): boolean =>
    key.description === 'fastify.context' && (request as unknown as Contexts)[key]?.config === config
  return Object.getOwnPropertySymbols(request).find(holdsConfig) ?? null
}

/** Gives `request.routeOptions.config` without the getter, which builds an object of twelve fields on each call. */
export function createConfigReader (): ReadConfig {
  let key: symbol | null | undefined

  return function configOf (request) {
    if (key === undefined) key = findContextKey(request)
    return key === null ? throughGetter(request) : (request as unknown as Contexts)[key]!.config
  }
}
