import { Excess } from '../../dist/lib/gauges/waits/excess.js'

const BACKLOG = 511
const IDLE_CONNECTIONS = 64
const LOOK_EVERY_MS = 25

/**
 * One simulated Node process behind a proxy that keeps connections alive. Each turn of its event loop serves the
 * requests that were ready when it began, and accepts one new connection. So in overload, new connections starve.
 * A request is its time of arrival. `speed` is how many of its seconds pass in one of the plugin's.
 */
export class Pod {
  #handlerSeconds
  #onServed
  #idleConnections = 0
  #unaccepted = []
  #ready = []
  #turn = []
  #isServing = false
  #freeAt
  #busySeconds = 0
  #longestWait = 0
  #excess = new Excess()
  #accepted = 0
  #served = 0
  #lookedAt = -Infinity
  #speed

  constructor (handlerSeconds, onServed, now, speed = 1) {
    this.#speed = speed
    this.#freeAt = now
    this.#handlerSeconds = handlerSeconds
    this.#onServed = onServed
  }

  /** Says whether the request found room. */
  offer (now) {
    this.advance(now)
    if (this.#idleConnections > 0) {
      this.#idleConnections--
      this.#ready.push(now)
    } else if (this.#unaccepted.length < BACKLOG) {
      this.#unaccepted.push(now)
    } else {
      return false
    }
    return true
  }

  pause (now, seconds) {
    this.advance(now)
    this.#work(seconds)
  }

  advance (now) {
    while (this.#freeAt <= now) {
      if (this.#isServing) this.#idleConnections = Math.min(IDLE_CONNECTIONS, this.#idleConnections + 1)
      this.#isServing = this.#turn.length > 0
      if (this.#isServing) {
        this.#serve(this.#turn.shift())
      } else if (this.#ready.length + this.#unaccepted.length > 0) {
        this.#beginTurn()
      } else {
        this.#freeAt = now
        return this.#look()
      }
    }
  }

  /** The total so far. */
  busySeconds (now) {
    return this.#busySeconds - Math.max(0, this.#freeAt - now)
  }

  /** Since the last call, those still unaccepted included. */
  takeLongestWait (now) {
    const longest = Math.max(this.#longestWait, now - (this.#unaccepted[0] ?? now))
    this.#longestWait = 0
    return longest
  }

  /** By the plugin's own estimator. */
  excess () {
    return this.#excess.read()
  }

  #look () {
    const at = this.#freeAt * 1000 / this.#speed
    if (at - this.#lookedAt < LOOK_EVERY_MS) return
    this.#lookedAt = at
    this.#excess.note({ at, length: this.#unaccepted.length, accepted: this.#accepted, served: this.#served })
  }

  #beginTurn () {
    this.#look();
    [this.#turn, this.#ready] = [this.#ready, this.#turn]
    // Its request is read in the next turn.
    if (this.#unaccepted.length === 0) return
    this.#ready.push(this.#unaccepted.shift())
    this.#accepted++
  }

  #serve (arrivedAt) {
    const wait = this.#freeAt - arrivedAt
    this.#longestWait = Math.max(this.#longestWait, wait)
    this.#served++
    this.#onServed(arrivedAt, wait)
    this.#work(this.#handlerSeconds)
  }

  #work (seconds) {
    this.#freeAt += seconds
    this.#busySeconds += seconds
  }
}
