import http from 'node:http'
import https from 'node:https'
import { startTimeout } from '../../timeout.js'

const TIMEOUT_MS = 5000
const RETRY_DELAYS_MS = [250, 500]

/** Gives the status, or a word for why there was none. Node's own errors stay here, in case one quotes the URL. */
function attempt (url: URL, body: Buffer, signal: AbortSignal): Promise<number | string> {
  return new Promise<number | string>((resolve) => {
    // Not fetch(), whose sockets cannot be unref'd and would hold the process open.
    const request = (url.protocol === 'https:' ? https : http).request(url, {
      method: 'POST',
      headers: { 'content-type': 'application/json', 'content-length': body.length },
      agent: false,
      signal
    })
    const cancelTimeout = startTimeout(TIMEOUT_MS, () => finish('timeout'))
    function finish (result: number | string): void {
      cancelTimeout()
      resolve(result)
      request.destroy()
    }
    request
      .on('socket', (socket) => socket.unref())
      .on('response', (response) => finish(response.statusCode!))
      .on('error', (err: NodeJS.ErrnoException) => finish(err.code ?? 'no answer'))
      .end(body)
  }).catch(() => 'unusable URL')
}

/** Tries three times, unless the report is refused. Gives the reason if it was not delivered; never rejects. */
export async function post (url: URL, body: Buffer, signal: AbortSignal): Promise<Error | undefined> {
  for (let tries = 0; ; tries++) {
    const result = await attempt(url, body, signal)
    if (typeof result === 'number' && result >= 200 && result < 300) return
    const refused = typeof result === 'number' && result < 500
    if (refused || tries === RETRY_DELAYS_MS.length || signal.aborted) {
      return new Error(`Judoscale did not take a report: ${result}${refused ? '. Check JUDOSCALE_URL' : ''}`)
    }
    await new Promise((resolve) => setTimeout(resolve, RETRY_DELAYS_MS[tries]).unref())
  }
}
