// Answers the server's pulses, says when they stop, and loads the page again once the server is back.
const PATIENCE_SECONDS = 12
const RETRY_MS = 1500
const KEPT = `sbios-kept:${location.pathname}`
const WORDS = {
  silent: [
    "The server is not answering",
    "It may be busy, or the connection may have stalled. What you see is out of date. This page goes on when it answers.",
  ],
  lost: [
    "The connection to the server is lost",
    "What you see is out of date. If the tunnel closed, open it again: any run is still going. If the server ended, " +
      "start it again on the same port, and resume the run. This page reconnects by itself.",
  ],
  kernel: [
    "The connection to the kernel is lost",
    "What you see is out of date. If the kernel was restarted, run this cell again.",
  ],
  restarted: [
    "The server has been started again",
    "Each start has a new link. Paste the one that it printed, or open it in another tab, and this page comes back as it was.",
  ],
}

// Bokeh's lightest route: it starts no session.
async function askServer(query = "") {
  try {
    const address = `${location.pathname.replace(/\/$/, "")}/metadata`
    if (query) await fetch(`${address}?${query}`, {redirect: "manual"})
    const response = await fetch(address, {cache: "no-store", signal: AbortSignal.timeout(10_000)})
    if (response.ok) return "back"
    return response.status === 403 && (await response.text()).includes("`sbios app`") ? "restarted" : "lost"
  } catch {
    return "lost"
  }
}

export function render({model, el, view}) {
  el.innerHTML = `<aside hidden><section role="alert"><h2></h2><p></p>
    <form hidden><input aria-label="New link" placeholder="http://127.0.0.1:5006/?token=…" autocomplete="off"><button>Reconnect</button></form>
    <p class="wrong" hidden>That is not the link of this start. Copy all of it, with its token.</p></section></aside>`
  const [veil, title, text, form, input, wrong] = ["aside", "h2", "p", "form", "input", ".wrong"].map((query) => el.querySelector(query))
  let silent = 0, closed = false
  let earlier = sessionStorage.getItem(KEPT) // read now, before this page keeps anything of its own

  function show(state) {
    veil.hidden = !state
    if (state && state !== "silent" && window.top !== window) state = "kernel"
    if (!state || veil.className === state) return
    veil.className = state
    title.textContent = WORDS[state][0]
    text.textContent = WORDS[state][1]
    form.hidden = state !== "restarted"
    wrong.hidden = true
  }

  const answer = (pulse) => closed || model.send_msg({painted: pulse})
  model.on("pulse", () => {
    const pulse = model.pulse
    silent = 0
    show(null)
    // Not before the first pulse: the server drops what it changes while the page is loading.
    if (earlier) model.send_msg({kept: earlier})
    earlier = null
    requestAnimationFrame(() => setTimeout(() => answer(pulse)))
  })
  model.on("kept", () => sessionStorage.setItem(KEPT, model.kept))

  // Counted in ticks, so that time in which this browser was busy or asleep is not held against the server.
  const watch = setInterval(() => {
    if (closed || ++silent < PATIENCE_SECONDS) return
    show("silent")
    answer(0) // Only by writing to a dead connection does the browser learn of it.
  }, 1000)
  model.on("remove", () => clearInterval(watch))

  async function retry() {
    const state = await askServer()
    if (state === "back") return location.reload()
    show(state)
    setTimeout(retry, RETRY_MS)
  }
  view.model.document.on_event("connection_lost", () => {
    if (closed) return
    closed = true
    show("lost")
    setTimeout(retry, RETRY_MS)
  })

  // Only the token is taken from the link: through a tunnel, this page has another port.
  form.onsubmit = async (event) => {
    event.preventDefault()
    const token = input.value.match(/token=([\w-]+)/)?.[1]
    if (token && (await askServer(`sbios-token=${token}`)) === "back") location.reload()
    else wrong.hidden = false
  }
}
