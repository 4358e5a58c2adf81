import { METHODS } from 'node:http'
import type { Route } from '../reporter.js'

const KNOWN_METHODS = new Set(METHODS)
const COMMON_METHODS = new Set(['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE', 'OPTIONS'])

/**
 * Gives one frozen Route for each pattern and method, so reporters can group by identity. The table is bounded by
 * the app's routes: a client chooses the URL and method of a 404, so those collapse into a few fixed values.
 */
export function createRouteTable (): (pattern: string | undefined, method: string) => Route {
  const table = new Map<string | undefined, Map<string, Route>>()

  function add (pattern: string | undefined, requested: string): Route {
    const method = (pattern === undefined ? COMMON_METHODS : KNOWN_METHODS).has(requested) ? requested : 'OTHER'
    const byMethod = table.get(pattern) ?? new Map<string, Route>()
    const route = byMethod.get(method) ?? Object.freeze({ route: pattern ?? 'unmatched', method })
    table.set(pattern, byMethod.set(method, route))
    return route
  }

  return (pattern, method) => table.get(pattern)?.get(method) ?? add(pattern, method)
}
