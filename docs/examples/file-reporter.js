import { open } from 'node:fs/promises'

/**
 * Appends one line of JSON for each batch.
 * @returns {import('fastify-queue-time').Reporter}
 */
export function fileReporter (path) {
  let file
  return {
    name: 'file',
    async report ({ valuesMs }) {
      file ??= await open(path, 'a')
      await file.write(`${JSON.stringify({ at: Date.now(), valuesMs: [...valuesMs] })}\n`)
    },
    close: () => file?.close()
  }
}
