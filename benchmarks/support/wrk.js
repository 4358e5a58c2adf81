/** Arguments for one thread of wrk that stamps every request as nginx does. */
export function wrkArgs (url, connections, seconds) {
  const stamp = `X-Request-Start: t=${(Date.now() / 1000).toFixed(3)}`
  return ['-t1', `-c${connections}`, `-d${seconds}s`, '--timeout', '60s', '-H', stamp, url]
}
