import type { FastifyRequest } from 'fastify'

type RouteConfig = FastifyRequest['routeOptions']['config']
type WithContext = Record<symbol, { config?: unknown } | undefined>

/**
 * Gives `request.routeOptions.config`. That getter builds a whole object on each call, a seventh of our cost, so the
 * first request looks for the field it reads from. If Fastify keeps the config some other way, the getter is used.
 */
export function createConfigReader (): (request: FastifyRequest) => RouteConfig {
  let contextKey: symbol | null | undefined

  return function configOf (request) {
    const fields = request as unknown as WithContext
    if (contextKey === undefined) {
      const { config } = request.routeOptions
      contextKey = Object.getOwnPropertySymbols(request)
        .find((key) => key.description === 'fastify.context' && fields[key]?.config === config) ?? null
    }
    return contextKey === null ? request.routeOptions.config : fields[contextKey]!.config as RouteConfig
  }
}
