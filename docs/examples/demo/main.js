// load (this process) -> proxy.js -> app.js -> UDP -> agent.js
import { fork } from 'node:child_process'
import { once } from 'node:events'
import http from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'

const REQUESTS_EACH_SECOND = [40, 80, 120, 160, 220, 250, 260, 200, 140, 100, 60, 40, 40]

async function start (file, ...args) {
  const child = fork(new URL(file, import.meta.url), args)
  const [port] = await once(child, 'message')
  async function ask (question) {
    child.send(question)
    return (await once(child, 'message'))[0]
  }
  return { port, ask, stop: () => child.disconnect() }
}

const agent = await start('agent.js')
const app = await start('app.js', agent.port)
const proxy = await start('proxy.js', app.port)

const request = () => new Promise((resolve, reject) => {
  const onResponse = (response) => response.resume().on('end', resolve)
  http.get({ host: '127.0.0.1', port: proxy.port }, onResponse).on('error', reject)
})
const columns = (...cells) => cells.map((cell) => String(cell).padStart(11)).join('')

console.log(`
Queue time is how long a request waits between the proxy and the app.
This app needs 5 ms for each request, so it can serve about 200 a second.
Watch the wait when more than that arrive. The handler never gets slower.
`)
console.log(columns('offered/s', 'requests/s', 'p50 ms', 'p95 ms'), ' p95')

const responses = []
const began = performance.now()
for (const [second, rate] of REQUESTS_EACH_SECOND.entries()) {
  // Like real users, requests arrive on time whether or not earlier ones have been answered.
  for (let i = 1; i <= rate; i++) {
    responses.push(request())
    const earlyMs = began + (second + i / rate) * 1000 - performance.now()
    if (earlyMs > 0) await sleep(earlyMs)
  }
  const { count, p50, p95 } = await agent.ask('row')
  const bar = '█'.repeat(Math.min(34, Math.round(Math.sqrt(p95) * 0.8)))
  console.log(columns(rate, count, p50.toFixed(1), p95.toFixed(1)), '', bar)
}

await Promise.all(responses)
const sent = await app.ask('close')
const received = await agent.ask('total')
console.log(`\n${responses.length} requests, ${sent} samples sent, ${received} received`)
for (const part of [proxy, app, agent]) part.stop()
