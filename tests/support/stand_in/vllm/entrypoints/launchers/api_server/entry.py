from vllm._synthetic import build_async_engine_client, init_app_state

__all__ = ["build_async_engine_client", "init_app_state"]
