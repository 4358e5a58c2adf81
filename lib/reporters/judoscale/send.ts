import http from 'node:http'
import https from 'node:https'
import { urlToHttpOptions } from 'node:url'
import { post } from '../post.js'

const TIMEOUT_MS = 5000
const RETRY_DELAYS_MS = [250, 500]

/** Gives the status, or a word for why there was none. Node's own errors stay here, in case one quotes the URL. */
async function attempt (url: URL, body: Buffer, signal: AbortSignal): Promise<number | string> {
  // The global agent is the one that knows of the user's proxy.
  const { globalAgent: agent } = url.protocol === 'https:' ? https : http
  const headers = { 'content-type': 'application/json', connection: 'close' }
  const { status, err } = await post({ ...urlToHttpOptions(url), agent, headers, signal }, body, TIMEOUT_MS)
  return status ?? err?.code ?? 'no answer'
}

/** Tries three times, unless the report is refused. Gives the reason if it was not delivered; never rejects. */
export async function sendReport (url: URL, body: Buffer, signal: AbortSignal): Promise<Error | undefined> {
  for (let tries = 0; ; tries++) {
    const result = await attempt(url, body, signal).catch(() => 'unusable URL')
    if (typeof result === 'number' && result >= 200 && result < 300) return
    const refused = typeof result === 'number' && result < 500
    if (refused || tries === RETRY_DELAYS_MS.length || signal.aborted) {
      return new Error(`Judoscale did not take a report: ${result}${refused ? '. Check JUDOSCALE_URL' : ''}`)
    }
    await new Promise((resolve) => setTimeout(resolve, RETRY_DELAYS_MS[tries]).unref())
  }
}
