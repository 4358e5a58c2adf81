import createError from '@fastify/error'

export const InvalidOptionError = createError<[string]>('FST_QUEUE_TIME_INVALID_OPTION', 'fastify-queue-time: %s')

export const AlreadyRegisteredError = createError<[]>(
  'FST_QUEUE_TIME_ALREADY_REGISTERED',
  'fastify-queue-time is already registered on this app. Register it once, on the root instance, and opt routes ' +
  'out with config: { queueTime: false }'
)

/** Call on what a user's synchronous callback returned: were it async, its rejection would end the process. */
export function ignoreRejection (result: unknown): void {
  if (result instanceof Promise) result.catch(() => {})
}
