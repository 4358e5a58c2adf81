import { hostname } from 'node:os'

export interface Platform {
  readonly container: string
  /** A console or a release task, whose load says nothing about the fleet. */
  readonly isOneOff: boolean
  /** Every container of a kind sees the same job queues, so only the first reports them. */
  readonly reportsJobs: boolean
}

/** For platforms whose names say nothing about a container's role. */
export const named = (container: string): Platform => ({ container, isOneOff: false, reportsJobs: true })

function numbered (container: string, oneOff: RegExp, ordinal: RegExp): Platform {
  const number = Number(ordinal.exec(container)?.[1] ?? 1)
  return { container, isOneOff: oneOff.test(container), reportsJobs: number <= 1 }
}

const heroku = (dyno: string): Platform => numbered(dyno, /^(run|release)\./i, /^[a-z_]+\.(\d+)$/)
const scalingo = (container: string): Platform => numbered(container, /^one-off-/, /^[a-z_]+-(\d+)$/)

function renderInstance (env: NodeJS.ProcessEnv): string | undefined {
  const instance = env.RENDER_INSTANCE_ID
  const prefix = `${env.RENDER_SERVICE_ID}-`
  return instance?.startsWith(prefix) ? instance.slice(prefix.length) : instance
}

/** The official adapters' order and rules. On Kubernetes the host name is the pod's name. */
export function detectPlatform (env: NodeJS.ProcessEnv): Platform {
  if (env.JUDOSCALE_CONTAINER) return named(env.JUDOSCALE_CONTAINER)
  if (env.DYNO) return heroku(env.DYNO)
  const ecsContainer = env.ECS_CONTAINER_METADATA_URI?.split('/').at(-1)
  const id = renderInstance(env) || ecsContainer || env.FLY_MACHINE_ID || env.RAILWAY_REPLICA_ID
  if (id) return named(id)
  return env.CONTAINER ? scalingo(env.CONTAINER) : named(hostname())
}
