import { hostname } from 'node:os'
import { check, checkOptions, delayFrom, outline, someText, type Rule, type Rules } from '../../validate.js'

export interface JudoscaleOptions {
  /** Holds your token, so it is never logged. @default `JUDOSCALE_URL` */
  readonly url?: string | undefined
  /** Names this instance. @default the platform's own name for it, or the host name */
  readonly container?: string | undefined
  /** How often to report. @default 10000 */
  readonly intervalMs?: number | undefined
}

export interface JudoscaleSettings {
  readonly reportsUrl: URL | undefined
  readonly container: string
  readonly intervalMs: number
}

const aUrl: Rule = {
  takes: 'an http or https URL',
  accepts: (value) => typeof value === 'string' && /^https?:\/\//i.test(value) && URL.canParse(value),
  redact: outline
}

const RULES: Rules<JudoscaleOptions> = { url: aUrl, container: someText, intervalMs: delayFrom(1) }

function toReportsUrl (base: string): URL {
  const url = new URL(base)
  url.pathname = url.pathname.replace(/\/*$/, '/v3/reports')
  return url
}

/** The official adapters' order. On Kubernetes the host name is the pod's name. */
function detectContainer (env: NodeJS.ProcessEnv): string {
  const renderPrefix = `${env.RENDER_SERVICE_ID}-`
  const render = env.RENDER_INSTANCE_ID?.startsWith(renderPrefix) ? env.RENDER_INSTANCE_ID.slice(renderPrefix.length) : env.RENDER_INSTANCE_ID
  const ecs = env.ECS_CONTAINER_METADATA_URI?.split('/').at(-1)
  return [env.JUDOSCALE_CONTAINER, env.DYNO, render, ecs, env.FLY_MACHINE_ID, env.RAILWAY_REPLICA_ID, env.CONTAINER].find(Boolean) ?? hostname()
}

export function resolveJudoscaleOptions (options: JudoscaleOptions, env: NodeJS.ProcessEnv): JudoscaleSettings {
  checkOptions(options, RULES, 'judoscaleReporter.')
  const base = options.url ?? env.JUDOSCALE_URL?.trim()
  if (base) check('JUDOSCALE_URL', base, aUrl)
  return {
    reportsUrl: base ? toReportsUrl(base) : undefined,
    container: options.container ?? detectContainer(env),
    intervalMs: options.intervalMs ?? 10_000
  }
}
